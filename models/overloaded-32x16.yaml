format_version: 1
scenario: overloaded-32x16
seed: 0
link:
  detector: {type: neural, iterations: 14, damping: 0.8, learn_streams: true}
training:
  snr_db: [6, 12]
  batch_size: 16
  batches_per_epoch: 100
  validation_frames: 512
  learning_rate: 4e-3
trainer:
  gradient_clip_val: 0.02
  max_steps: 400
