format_version: 1
scenario:
  format_version: 1
  grid: {num_delay: 4, num_doppler: 4, padding: rcp, pad_length: 2, subcarrier_spacing: 15000.0}
  channel: {type: RandomPaths, num_paths: 2, max_delay: 2, max_doppler: 1.0, fractional_delay: false,
    fractional_doppler: true}
  order: 4
  mask:
    allowed:
    - [-20000.0, 20000.0]
    blocked: []
    out_of_band: []
  pilot: null
  amplifier: null
  max_carrier_offset_hz: 0.0
  phase_noise_hz: 0.0
  benchmark:
    snr_db: [4.0, 10.0]
    min_errors: 1000
    min_frame_errors: 100
    max_frames: 5000
    frames: 40
    seed: 0
    split: test
    systems:
      LMMSE: {detector: lmmse}
      bound: {bound: true}
  name: tiny
  description: ''
link:
  constellation: trainable
  detector: {type: neural, iterations: 2, hidden: 4}
  precoder: {type: nslp, mixing: learned}
training: {learning_rate: 0.03, batch_size: 4, batches_per_epoch: 3, validation_frames: 8}
trainer: {devices: 1, num_nodes: 1, logger: csv, num_sanity_val_steps: 0, enable_model_summary: false,
  gradient_clip_val: 1.0, log_every_n_steps: 10, max_epochs: -1, max_steps: 8, accelerator: cpu}
benchmark: true
seed: 0
name: tiny
