format_version: 1
grid: {num_delay: 4, num_doppler: 4, padding: rcp, pad_length: 2, subcarrier_spacing: 15000.0}
channel:
  type: Uplink
  users:
  - channel: {type: RandomPaths, num_paths: 2, max_delay: 2, max_doppler: 1.0, fractional_delay: false,
      fractional_doppler: true}
    power_db: 0.0
  - channel: {type: RandomPaths, num_paths: 2, max_delay: 1, max_doppler: 0.0, fractional_delay: false,
      fractional_doppler: true}
    power_db: -6.0
order: 4
mask: null
pilot: null
amplifier: null
max_carrier_offset_hz: 0.0
phase_noise_hz: 0.0
benchmark:
  snr_db: [6.0]
  min_errors: 1000
  min_frame_errors: 100
  max_frames: 5000
  frames: 40
  seed: 0
  split: test
  systems:
    LMMSE: {detector: lmmse}
    EP: {detector: ep}
  sweep:
    num_rx: [1, 2]
name: tiny uplink
description: ''
num_rx: 2
correlation: medium
