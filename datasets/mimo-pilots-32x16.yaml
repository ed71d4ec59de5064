format_version: 1
description: mimo-32x16 with QPSK, for receivers that are told neither the channel nor the noise
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 4
num_tx: 2
num_rx: 2
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [8]
  min_errors: 20000
  max_frames: 256
  systems:
    embedded: &embedded
      detector: ep
      pilot: {type: embedded, max_delay: 6, max_doppler: 3}
      known_noise: false
    embedded, data-aided: {<<: *embedded, estimator: {type: lmmse, rounds: 1}}
    embedded, joint: {<<: *embedded, estimator: joint}
    superimposed:
      detector: ep
      pilot: {type: superimposed, max_delay: 6, max_doppler: 3}
      known_noise: false
    OFDM, scattered, joint:
      waveform: ofdm
      detector: ep
      pilot: {type: scattered, max_delay: 6, max_doppler: 3}
      estimator: joint
      known_noise: false
    channel known: {detector: ep}
