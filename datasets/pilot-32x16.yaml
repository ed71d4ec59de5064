format_version: 1
description: paths-32x16 with QPSK and a channel estimated from an embedded pilot
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 6}
order: 4
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
pilot: {type: EmbeddedPilot, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [10, 14, 16]
  min_errors: 2000
  max_frames: 4000
  systems:
    LMMSE: {detector: lmmse}
    EP, threshold estimator: {detector: ep, estimator: threshold}
    EP: {detector: ep}
    EP, data-aided: {detector: ep, estimator: {type: lmmse, rounds: 1}}
    EP, data-aided, sparse: {detector: ep, estimator: {type: lmmse, rounds: 1, sparse_doppler: true}}
    EP, channel known: {detector: ep, known_channel: true}
    neural: {model: pilot-32x16}
