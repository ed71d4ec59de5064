format_version: 1
description: Four equal paths with fractional Doppler
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 16
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [16, 20, 24]
  min_errors: 5000
  min_frame_errors: 200
  systems:
    LMMSE: {detector: lmmse}
    MP: {detector: mp}
    EP: {detector: {type: ep, iterations: 20, damping: 0.9}}
    EP, 7 steps: {detector: {type: ep, iterations: 7, damping: 0.9, tolerance: 0.05}}
    neural: {model: paths-32x16}
    bound: {bound: true}
