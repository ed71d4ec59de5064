format_version: 1
scenario: pilot-32x16
seed: 0
link:
  detector: {type: neural, iterations: 7, refine_channel_at: [0, 3], tolerance: 0.05}
training:
  snr_db: [8, 15]
  batch_size: 16
  batches_per_epoch: 200
  validation_frames: 1024
  learning_rate: 2e-3
  learning_rates: {detector.refiner: 1e-2}
trainer:
  max_steps: 800
