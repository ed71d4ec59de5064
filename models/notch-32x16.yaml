format_version: 1
scenario: notch-32x16
seed: 0
link:
  constellation: trainable
  precoder: {type: nslp, mixing: learned}
  detector: {type: neural, iterations: 6, tolerance: 0.05}
training:
  snr_db: [8, 14]
  batch_size: 16
  batches_per_epoch: 100
  validation_frames: 512
  learning_rate: 3e-3
  learning_rates: {precoder: 4e-2, constellation: 1e-3}
trainer:
  max_steps: 500
