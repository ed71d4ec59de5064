format_version: 1
description: The four fixed paths of Raviteja, Phan, Hong and Viterbo
grid: {num_delay: 8, num_doppler: 8, padding: rcp, pad_length: 3}
order: 4
channel: {type: FixedPaths, delays: [0, 1, 2, 3], dopplers: [0, 1, 2, 3]}
benchmark:
  snr_db: [10, 15, 20]
  min_errors: 2000
  min_frame_errors: 100
  max_frames: 20000
  systems:
    LMMSE: {detector: lmmse}
    MP: {detector: {type: mp, iterations: 200, damping: 0.3}}
    EP: {detector: ep}
    CNN: {model: reference-8x8-cnn}
    neural: {model: reference-8x8}
    bound: {bound: true}
