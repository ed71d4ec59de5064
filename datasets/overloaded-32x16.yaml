format_version: 1
description: Three streams to two antennas over four equal paths with fractional Doppler
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 4
num_tx: 3
num_rx: 2
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [6, 9, 12]
  min_errors: 5000
  min_frame_errors: 200
  max_frames: 1024
  systems:
    LMMSE: {detector: lmmse}
    EP without pairs: {detector: {type: ep, iterations: 40, damping: 0.7, pair_streams: false}}
    EP: {detector: {type: ep, iterations: 40, damping: 0.9}}
    neural: {model: overloaded-32x16}
    bound: {bound: true}
