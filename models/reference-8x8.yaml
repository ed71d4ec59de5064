format_version: 1
scenario: reference-8x8
seed: 0
link:
  detector: {type: neural, iterations: 7, damping: 0.5, graph_neighbours: 5}
training:
  snr_db: [10, 17]
  batch_size: 64
  batches_per_epoch: 100
  validation_frames: 3072
  learning_rate: 7e-4
trainer:
  gradient_clip_val: 0.03
  max_steps: 400
