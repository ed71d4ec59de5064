format_version: 1
description: Four equal paths between imperfect radios, whose faults differ from frame to frame
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 16
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
amplifier: {backoff_db: [3, 8], phase_deg: [0, 10]}
phase_noise_hz: [0, 11]  # up to 0.012 rad a sample
iq_imbalance: {gain_db: [-1, 1], phase_deg: [-5, 5]}
impulsive_noise: {probability: [0, 0.01], power_db: 0}
noise_var_error_db: [-3, 3]
benchmark:
  snr_db: [14, 18, 22, 26]
  min_errors: 5000
  min_frame_errors: 200
  max_frames: 1500
  systems:
    EP: {detector: ep}
    EP, phase tracking: {detector: {type: adaptive-ep, adapt_to: [phase], iterations: 20, damping: 1}}
    adaptive EP: {detector: {type: adaptive-ep, iterations: 20, damping: 1}}
    general: {model: general}
