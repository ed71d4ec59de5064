format_version: 1
description: >-
  Four users at 30 to 500 km/h send to four antennas on TDL-C, with OTFS and with OFDM.
  The users' powers span 6 dB, and 29 of the 32 subcarriers are used
grid: {num_delay: 32, num_doppler: 16, padding: cp, pad_length: 8}
order: 4
# Fractional delays weaken the band's edge, which would set a floor for OFDM alone.
mask: {allowed: [[-216e3, 216e3]]}
num_rx: 4
channel:
  type: Uplink
  users:
    - power_db: 0
      channel: &tdl
        type: FadingChannel
        profile: TDL-C
        delay_spread: 300e-9
        speed_kmh: 30
        carrier_frequency: 4e9
        fading: rayleigh
        fractional_delay: true
    - {power_db: -3, channel: {<<: *tdl, speed_kmh: 120}}
    - {power_db: 3, channel: {<<: *tdl, speed_kmh: 250}}
    - {power_db: 0, channel: {<<: *tdl, speed_kmh: 500}}
benchmark:
  snr_db: [2, 6, 10]
  min_errors: 5000
  max_frames: 256
  systems:
    OTFS, LMMSE: {detector: lmmse}
    OTFS, EP: {detector: ep}
    OFDM, one-tap: {waveform: ofdm, detector: one-tap}
    OFDM, LMMSE: {waveform: ofdm, detector: lmmse}
    OFDM, EP: {waveform: ofdm, detector: ep}
