format_version: 1
scenario: reference-8x8
seed: 0
link:
  detector: {type: cnn, channels: 32, blocks: 3}
training:
  snr_db: [10, 17]
  batch_size: 64
  batches_per_epoch: 500
  validation_frames: 4096
  learning_rate: 3e-3
trainer:
  max_steps: 2000
