format_version: 1
description: OTFS against OFDM with a rate-1/2 5G LDPC code on TDL-C at 500 km/h (needs the sionna extra)
grid: {num_delay: 64, num_doppler: 16, padding: cp, pad_length: 8}
order: 4
channel:
  type: FadingChannel
  profile: TDL-C
  delay_spread: 300e-9
  speed_kmh: 500
  carrier_frequency: 4e9
benchmark:
  snr_db: [2, 5, 8]
  frames: 800
  systems:
    OTFS, LMMSE: {detector: lmmse, code: {rate: 0.5}}
    OTFS, EP: {detector: ep, code: {rate: 0.5}}
    OTFS, EP, iterating: {detector: ep, code: {rate: 0.5, rounds: 1}}
    OFDM, one-tap: {waveform: ofdm, detector: one-tap, code: {rate: 0.5}}
    OFDM, EP: {waveform: ofdm, detector: ep, code: {rate: 0.5}}
    OFDM, EP, iterating: {waveform: ofdm, detector: ep, code: {rate: 0.5, rounds: 1}}
