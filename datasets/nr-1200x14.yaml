format_version: 1
description: One 5G slot of 100 resource blocks on TDL-C at 500 km/h
grid: {num_delay: 1200, num_doppler: 14, padding: cp, pad_length: 84}
order: 16
channel:
  type: FadingChannel
  profile: TDL-C
  delay_spread: 300e-9
  speed_kmh: 500
  carrier_frequency: 4e9
  fading: rayleigh
  fractional_delay: true
benchmark:
  snr_db: [14, 18, 22]
  min_frame_errors: 30
  max_frames: 64
  systems:
    OTFS, LMMSE: {detector: lmmse}
    OTFS, EP: {detector: ep}
    OFDM, one-tap: {waveform: ofdm, detector: one-tap}
    OFDM, LMMSE: {waveform: ofdm, detector: lmmse}
