format_version: 1
scenario: amplifier-32x16
seed: 0
link:
  detector: {type: neural, iterations: 10, distortion: learned, tolerance: 0.05}
training:
  snr_db: [16, 26]
  batch_size: 16
  batches_per_epoch: 250
  validation_frames: 1024
  learning_rate: 3e-3
  learning_rates: {detector.distortion: 1e-2}
trainer:
  gradient_clip_val: 0.1
  max_steps: 1000
