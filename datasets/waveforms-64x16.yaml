format_version: 1
description: >-
  Seven waveforms with EP on TDL-C over speed, uncoded and with a rate-1/2 code (which needs the sionna extra).
  There are no guard subcarriers, since a chirp sweeps the whole band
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
  snr_db: [4, 7, 14]
  sweep: {channel.speed_kmh: [0, 120, 250, 500, 1000]}
  papr: true
  max_frames: 1000
  # Every system sends 1,024 symbols. Eb/N0 and throughput pay for its prefixes.
  systems:
    OTFS: {}
    OFDM: {waveform: ofdm}
    DFT-s-OFDM: {waveform: dft-s-ofdm}
    OTSM: {waveform: otsm}
    OTFS, one prefix: {padding: rcp}
    ODDM: {padding: rcp, roll_off: 0.25}
    OCDM: {padding: rcp, waveform: ocdm}
    AFDM: {padding: rcp, waveform: afdm}
    OTFS, coded: {code: &code {rate: 0.5}}
    OFDM, coded: {waveform: ofdm, code: *code}
    DFT-s-OFDM, coded: {waveform: dft-s-ofdm, code: *code}
    OTSM, coded: {waveform: otsm, code: *code}
    OTFS, one prefix, coded: {padding: rcp, code: *code}
    ODDM, coded: {padding: rcp, roll_off: 0.25, code: *code}
    OCDM, coded: {padding: rcp, waveform: ocdm, code: *code}
    AFDM, coded: {padding: rcp, waveform: afdm, code: *code}
