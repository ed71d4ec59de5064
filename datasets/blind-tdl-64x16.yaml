format_version: 1
description: A masked, coded link that finds TDL-C at 500 km/h for itself (needs the sionna extra)
grid: {num_delay: 64, num_doppler: 16, padding: rcp, pad_length: 8}
order: 4
channel:
  type: FadingChannel
  profile: TDL-C
  delay_spread: 300e-9
  speed_kmh: 500
  carrier_frequency: 4e9
  fading: rayleigh
  fractional_delay: true
mask:
  allowed: [[-432e3, 432e3]]
pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3}
benchmark:
  snr_db: [5, 7, 9]
  frames: 256
  information_bits: 921
  systems:
    genie:
      precoder: &spread {type: spread, spreading: time-frequency}
      pilot: null
      detector: &ep {type: ep, iterations: 8, damping: 0.9, tolerance: 0.1}
      code: &code {information_bits: 921}
    classical joint:
      precoder: *spread
      pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3, power: 0.07}
      detector: *ep
      known_noise: false
      code: *code
    # With a prefix on each symbol the frame is longer, so the same shift is more of its bins.
    OTFS, embedded pilot:
      padding: cp
      pilot: {type: embedded, max_delay: 3, max_doppler: 2.25, early_taps: 1, boost_db: -1}
      estimator: {type: lmmse, rounds: 1}
      detector: &short {type: ep, iterations: 6, damping: 0.9, tolerance: 0.1}
      known_noise: false
      code: *code
    OTFS, embedded pilot, joint:
      padding: cp
      pilot: {type: embedded, max_delay: 3, max_doppler: 2.25, early_taps: 1, boost_db: -4}
      estimator: joint
      detector: *short
      known_noise: false
      code: *code
    OFDM, scattered pilots, joint:
      padding: cp
      waveform: ofdm
      pilot: {type: scattered, max_delay: 3, max_doppler: 2.25, early_taps: 1, spacing: 11, boost_db: 1}
      estimator: joint
      detector: *short
      known_noise: false
      code: *code
    neural: {model: blind-tdl-64x16, known_noise: false, code: *code}
