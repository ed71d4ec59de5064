format_version: 1
description: paths-32x16 behind a Rapp amplifier at 3 dB back-off
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 16
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
amplifier: {backoff_db: 3, smoothness: 2}
benchmark:
  snr_db: [16, 20, 24]
  min_errors: 5000
  min_frame_errors: 200
  systems:
    LMMSE: {detector: {type: lmmse, distortion: bussgang}}
    EP, distortion as noise: {detector: {type: ep, distortion: bussgang}}
    EP, told the amplifier: {detector: {type: ep, distortion: known, iterations: 20, damping: 0.9}}
    adaptive EP: {detector: {type: adaptive-ep, iterations: 20}}
    neural: {model: amplifier-32x16}
