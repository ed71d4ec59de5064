format_version: 1
description: The zero-padded link of Thaj and Viterbo on EVA at 500 km/h
grid: {num_delay: 64, num_doppler: 16, padding: zp, pad_length: 4}
order: 4
channel:
  type: FadingChannel
  profile: EVA
  speed_kmh: 500
  carrier_frequency: 4e9
  fading: rays
  fractional_delay: false
benchmark:
  snr_db: [10, 15, 20]
  systems:
    one-tap: {detector: one-tap}
    LMMSE: {detector: lmmse}
    MP: {detector: mp}
    MRC: {detector: mrc}
    EP: {detector: ep}
    bound: {bound: true}
