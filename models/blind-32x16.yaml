format_version: 1
scenario: blind-32x16
seed: 0
link:
  precoder: {type: spread, spreading: time-frequency}
  pilot: {type: superimposed, max_delay: 6, max_doppler: 3, power: 0.11, trainable: true}
  estimator: neural
  detector: {type: neural, iterations: 5, damping: 0.9, tolerance: 0.1}
training:
  snr_db: [9, 15]
  known_noise: false
  batch_size: 16
  batches_per_epoch: 200
  validation_frames: 768
  learning_rate: 8e-3
trainer:
  gradient_clip_val: 0.1
  max_steps: 400
