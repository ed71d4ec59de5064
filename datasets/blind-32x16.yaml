format_version: 1
description: notch-32x16 with the channel and the noise unknown, behind a superimposed pilot
grid: {num_delay: 32, num_doppler: 16, padding: rcp, pad_length: 6}
order: 4
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
mask:
  allowed: [[-192e3, 192e3]]
  blocked: [[72e3, 96e3]]
pilot: {type: superimposed, max_delay: 6, max_doppler: 3}
benchmark:
  snr_db: [6, 10, 14]
  max_frames: 2000
  # More than the two blind links make at 14 dB, so that both are counted on all the frames.
  min_errors: 3000
  systems:
    paper's precoder, LMMSE: {pilot: null, detector: lmmse}
    paper's precoder, MP: {pilot: null, detector: mp}
    classical joint:
      precoder: &spread {type: spread, spreading: time-frequency}
      pilot: {type: superimposed, max_delay: 6, max_doppler: 3, power: 0.11}
      detector: {type: ep, iterations: 10, damping: 0.85, tolerance: 0.1}
      known_noise: false
    genie: {precoder: *spread, pilot: null}
    neural: {model: blind-32x16, known_noise: false}
