format_version: 1
scenario: blind-tdl-64x16
seed: 0
link:
  precoder: {type: spread, spreading: time-frequency}
  pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3, power: 0.06, trainable: true}
  estimator: {type: neural, sparse: false}
  detector: {type: neural, iterations: 8, damping: 0.9, tolerance: 0.1}
training:
  snr_db: [4, 8]
  code: {rate: 0.5}
  known_noise: false
  batch_size: 16
  batches_per_epoch: 200
  validation_frames: 1024
  learning_rate: 8e-3
trainer:
  gradient_clip_val: 0.1
  max_steps: 400
