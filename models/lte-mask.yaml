format_version: 1
scenario: lte-mask
seed: 0
link:
  # It starts with no window, at a PAPR99 of 7.6 dB.
  precoder: {type: spread, reserved: 6, trainable: true}
  detector: ep
training:
  max_papr99_db: 6.5
  max_out_of_band_db: -60
  snr_db: [10, 14]
  batch_size: 8
  batches_per_epoch: 100
  validation_frames: 256
  learning_rate: 5e-3
  learning_rates: {precoder.directions: 5e-4}
trainer:
  max_steps: 600
