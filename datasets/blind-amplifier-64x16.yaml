format_version: 1
description: blind-tdl-64x16 with 16-QAM behind a Rapp amplifier at 2.5 dB back-off (needs the sionna extra)
grid: {num_delay: 64, num_doppler: 16, padding: rcp, pad_length: 8}
order: 16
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
amplifier: {backoff_db: 2.5, smoothness: 2}
benchmark:
  snr_db: [19, 21.5, 24]
  frames: 256
  systems:
    distortion as noise:
      precoder: &spread {type: spread, spreading: time-frequency}
      pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3, power: 0.025}
      detector: {type: ep, distortion: bussgang, iterations: 20, damping: 0.9, tolerance: 0.1}
      known_noise: false
      code: &code {rate: 0.9}
    told the amplifier:
      precoder: *spread
      pilot: {type: superimposed, max_delay: 3, max_doppler: 2, early_taps: 3, power: 0.1}
      detector: {type: ep, distortion: known, iterations: 32, damping: 0.9, tolerance: 0.1}
      known_noise: false
      code: *code
    neural: {model: blind-amplifier-64x16, known_noise: false, code: *code}
