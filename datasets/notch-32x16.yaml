format_version: 1
description: Four equal paths under a mask of ±0.4 fs with a notch from 0.15 fs to 0.2 fs
grid: {num_delay: 32, num_doppler: 16, padding: rcp, pad_length: 6}
order: 4
channel: {type: RandomPaths, num_paths: 4, max_delay: 6, max_doppler: 3}
mask:
  allowed: [[-192e3, 192e3]]
  blocked: [[72e3, 96e3]]
benchmark:
  snr_db: [6, 10, 14]
  max_frames: 4000
  systems:
    paper's precoder, LMMSE: {detector: lmmse}
    paper's precoder, MP: {detector: mp}
    paper's precoder, EP: {detector: ep}
    DFT precoder, EP: {detector: ep, precoder: {type: nslp, mixing: dft}}
    neural: {model: notch-32x16}
