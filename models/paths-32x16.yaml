format_version: 1
scenario: paths-32x16
seed: 0
link:
  detector: {type: neural, iterations: 7, damping: 0.9, hidden: 12, tolerance: 0.11}
training:
  snr_db: [15, 21]
  batch_size: 32
  batches_per_epoch: 500
  validation_frames: 2048
  learning_rate: 4e-3
trainer:
  gradient_clip_val: 0.01
  max_steps: 2500
