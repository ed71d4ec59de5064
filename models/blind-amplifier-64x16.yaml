format_version: 1
scenario: blind-amplifier-64x16
seed: 0
link:
  constellation: trainable
  precoder: {type: spread, spreading: time-frequency}
  pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3, power: 0.14, trainable: true}
  estimator: {type: neural, sparse: false}
  detector: {type: neural, iterations: 16, damping: 0.9, tolerance: 0.1, distortion: learned}
training:
  snr_db: [17, 22]
  code: {rate: 0.9}
  known_noise: false
  batch_size: 12
  batches_per_epoch: 200
  validation_frames: 512
  learning_rate: 5e-3
  learning_rates: {detector.distortion: 1e-2, constellation: 1e-3}
trainer:
  gradient_clip_val: 0.1
  max_steps: 400
