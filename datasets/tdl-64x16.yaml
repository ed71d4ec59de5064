format_version: 1
description: OTFS against OFDM on TDL-C at 500 km/h, with known and estimated channel
grid: {num_delay: 64, num_doppler: 16, padding: cp, pad_length: 8}
order: 4
channel:
  type: FadingChannel
  profile: TDL-C
  delay_spread: 300e-9
  speed_kmh: 500
  carrier_frequency: 4e9
  fading: rayleigh
  fractional_delay: true
benchmark:
  snr_db: [8, 12, 16, 20]
  max_frames: 2000
  systems:
    OTFS, EP, channel known: {detector: ep}
    OTFS, EP, pilot:
      pilot: {type: embedded, max_delay: 3, max_doppler: 2.25, early_taps: 3}
    OFDM, one-tap, channel known: {waveform: ofdm, detector: one-tap}
    OFDM, EP, channel known: {waveform: ofdm, detector: ep}
    OFDM, EP, pilot:
      waveform: ofdm
      pilot: {type: scattered, max_delay: 3, max_doppler: 2.25, early_taps: 3, spacing: 4}
