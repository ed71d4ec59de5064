format_version: 1
description: The 20 MHz LTE carrier of Wang and Xia on EVA at 120 km/h
grid: {num_delay: 16, num_doppler: 128, padding: rcp, pad_length: 144, subcarrier_spacing: 1.92e6}
order: 4
channel:
  type: FadingChannel
  profile: EVA
  speed_kmh: 120
  carrier_frequency: 4e9
  fading: rays
  fractional_delay: false
mask:
  allowed: [[-9e6, 9e6]]
  out_of_band: [[-15.36e6, -10e6], [10e6, 15.36e6]]
benchmark:
  snr_db: [6, 10, 14]
  max_frames: 2000
  systems:
    paper's precoder, EP: {detector: ep}
    best fixed design, EP:
      detector: ep
      precoder: {type: spread, reserved: 6, taper_shape: cosine, taper_width: 0.5, taper_db: 6.5}
    learned: {model: lte-mask}
