format_version: 1
description: Two streams to two antennas over four equal paths with fractional Doppler
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 16
num_tx: 2
num_rx: 2
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [13, 16, 19]
  min_errors: 5000
  min_frame_errors: 200
  max_frames: 2000
  systems:
    LMMSE: {detector: lmmse}
    EP: {detector: {type: ep, iterations: 20, damping: 0.9}}
    bound: {bound: true}
