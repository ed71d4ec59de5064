format_version: 1
description: A low-orbit satellite and a terminal at 250 km/h, with up to 3 kHz of the satellite's shift left
grid: {num_delay: 64, num_doppler: 16, padding: cp, pad_length: 8}
order: 4
channel:
  type: FadingChannel
  profile: NTN-TDL-D
  delay_spread: 100e-9
  speed_kmh: 250
  carrier_frequency: 2e9
  common_doppler_hz: [-3e3, 3e3]
# 57 of the 64 subcarriers. A chirp cannot keep to them, so AFDM and OCDM are left out.
mask:
  allowed: [[-432e3, 432e3]]
benchmark:
  snr_db: [4, 7, 10, 13]
  frames: 512
  systems:
    OTFS, channel known: {}
    OFDM, channel known: {waveform: ofdm}
    DFT-s-OFDM, channel known: {waveform: dft-s-ofdm}
    OTSM, channel known: {waveform: otsm}
    OTFS, embedded pilot:
      pilot: {type: embedded, max_delay: 1, max_doppler: 4.25, early_taps: 1}
      estimator: joint
    OFDM, scattered pilots:
      waveform: ofdm
      pilot: {type: scattered, max_delay: 1, max_doppler: 4.25, early_taps: 1, spacing: 11}
      estimator: joint
    # The powers come from a sweep on validation frames at 10 dB. With less, frames fail to lock.
    OTFS, superimposed pilot:
      pilot: &overlaid {type: superimposed, max_delay: 1, max_doppler: 4.25, early_taps: 1, power: 0.05}
    DFT-s-OFDM, superimposed pilot:
      waveform: dft-s-ofdm
      pilot: {type: superimposed, max_delay: 1, max_doppler: 4.25, early_taps: 1, power: 0.09}
    OTSM, superimposed pilot: {waveform: otsm, pilot: *overlaid}
