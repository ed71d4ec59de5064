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
  snr_db: [5, 6.5, 8, 9.5]
  frames: 512
  information_bits: 921
  systems:
    genie: {precoder: &spread {type: spread, spreading: time-frequency}, pilot: null, code: &code {}}
    classical joint:
      precoder: *spread
      known_noise: false
      code: *code
    OTFS, embedded pilot:
      padding: cp
      pilot: {type: embedded, max_delay: 3, max_doppler: 2.25, early_taps: 3}
      estimator: joint
      known_noise: false
      code: *code
    OFDM, scattered pilots:
      padding: cp
      waveform: ofdm
      pilot: {type: scattered, max_delay: 3, max_doppler: 2.25, early_taps: 3, spacing: 6}
      estimator: joint
      known_noise: false
      code: *code
