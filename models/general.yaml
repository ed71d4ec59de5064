format_version: 1
scenario: hardware-32x16
seed: 0
link:
  detector: {type: adaptive-neural, iterations: 9, gradient_limit: 0.04}
mixture:
  frames_per_draw: 12
  choices:
    start:  # Ideal radios, so that each option below has only its own faults.
      - {amplifier: null, phase_noise_hz: 0, iq_imbalance: null, impulsive_noise: null, noise_var_error_db: 0}
    noise:
      - {name: known, weight: 2}
      - {name: misstated, noise_var_error_db: [-8, 8]}
    channel:
      - name: paths
        weight: 4
        channel: {type: RandomPaths, num_paths: [3, 5], max_delay: 4, max_doppler: [0.5, 2.5]}
      - name: fractional
        channel: {type: RandomPaths, num_paths: [3, 5], max_delay: 4, max_doppler: 2, fractional_delay: true}
      - name: tdl-a
        channel: {type: FadingChannel, profile: TDL-A, delay_spread: [100e-9, 400e-9], speed_kmh: [250, 500]}
      - name: tdl-c
        channel: {type: FadingChannel, profile: TDL-C, delay_spread: [100e-9, 400e-9], speed_kmh: [250, 500]}
    radio:  # Denser constellations get milder faults. Hopeless frames would dominate the loss.
      - {name: ideal-qpsk, weight: 2, order: 4, snr_db: [7, 17]}
      - {name: ideal-16, weight: 3, order: 16, snr_db: [14, 27]}
      - {name: ideal-64, weight: 1.5, order: 64, snr_db: [22, 32]}
      - {name: ideal-256, weight: 1.5, order: 256, snr_db: [29, 39]}
      - {name: amplifier, weight: 2, snr_db: [19, 30], amplifier: {backoff_db: [0, 8]}}
      - {name: am-pm, snr_db: [19, 30], amplifier: {backoff_db: [2, 8], smoothness: 3, phase_deg: [0, 20]}}
      - {name: phase, weight: 2, snr_db: [19, 28], phase_noise_hz: [0, 18]}
      - {name: rare-impulses, snr_db: [19, 28], impulsive_noise: {probability: [0.002, 0.02], power_db: [-8, 10]}}
      - {name: many-impulses, weight: 1.5, snr_db: [19, 27], impulsive_noise: {probability: [0.02, 0.12], power_db: [-16, -7]}}
      - {name: receive-iq, weight: 0.7, snr_db: [18, 26], iq_imbalance: {gain_db: [-2, 2], phase_deg: [-15, 15]}}
      - {name: transmit-iq, weight: 0.7, snr_db: [18, 26], transmit_iq_imbalance: {gain_db: [-2, 2], phase_deg: [-15, 15]}}
      - {name: adc, weight: 0.5, snr_db: [19, 28], adc: {bits: [4, 6]}}
      - name: all-qpsk
        weight: 0.7
        order: 4
        snr_db: [11, 20]
        amplifier: {backoff_db: [-2, 4], phase_deg: [0, 15]}
        phase_noise_hz: [0, 40]
        impulsive_noise: {probability: [0, 0.03], power_db: [0, 10]}
      - name: all-16
        weight: 2
        snr_db: [20, 32]
        amplifier: {backoff_db: [3, 10], phase_deg: [0, 10]}
        phase_noise_hz: [0, 10]
        iq_imbalance: {gain_db: [-1, 1], phase_deg: [-5, 5]}
        impulsive_noise: {probability: [0, 0.01], power_db: [-10, 0]}
      - name: all-64
        order: 64
        snr_db: [27, 38]
        amplifier: {backoff_db: [5, 12], phase_deg: [0, 5]}
        phase_noise_hz: [0, 2]
        transmit_iq_imbalance: {gain_db: [-0.5, 0.5], phase_deg: [-3, 3]}
        impulsive_noise: {probability: [0, 0.005], power_db: [-15, -5]}
      - name: all-256
        weight: 0.5
        order: 256
        snr_db: [34, 44]
        amplifier: {backoff_db: [8, 15]}
        phase_noise_hz: [0, 0.4]
        iq_imbalance: {gain_db: [-0.2, 0.2], phase_deg: [-1.5, 1.5]}
    frame:
      - {name: 10x6, weight: 4, grid: {num_delay: 10, num_doppler: 6, padding: rcp, pad_length: 4}}
      - {name: 12x10, weight: 2, grid: {num_delay: 12, num_doppler: 10, pad_length: 4}}
      - {name: 24x12, weight: 4, grid: {num_delay: 24, num_doppler: 12, pad_length: 4}}
      - {name: 24x20, weight: 2, grid: {num_delay: 24, num_doppler: 20, padding: zp, pad_length: 4}}
      - {name: 36x14, weight: 3, grid: {num_delay: 36, num_doppler: 14, padding: rcp, pad_length: 4}}
      - {name: 56x18, weight: 3, grid: {num_delay: 56, num_doppler: 18, pad_length: 4}}
      - {name: ofdm-12x8, weight: 0.7, grid: {num_delay: 12, num_doppler: 8, pad_length: 4}, link.waveform: ofdm}
      - {name: ofdm-28x14, weight: 1.5, grid: {num_delay: 28, num_doppler: 14, pad_length: 4}, link.waveform: ofdm}
      - {name: dft-s-ofdm, weight: 0.7, grid: {num_delay: 24, num_doppler: 12, pad_length: 4}, link.waveform: dft-s-ofdm}
      - {name: two-streams, weight: 0.7, grid: {num_delay: 20, num_doppler: 10, pad_length: 4}, num_tx: 2, num_rx: 2}
      - name: embedded-pilot
        grid: {num_delay: 36, num_doppler: 14, pad_length: 4}
        pilot: {type: embedded, max_delay: 4, max_doppler: 2.5}
        channel: {type: RandomPaths, num_paths: [3, 5], max_delay: 4, max_doppler: [0.5, 2.5]}
      - name: superimposed-pilot
        weight: 0.3
        order: 4
        snr_db: [10, 17]
        grid: {num_delay: 28, num_doppler: 14, padding: rcp, pad_length: 4}
        pilot: {type: superimposed, max_delay: 4, max_doppler: 2}
        channel: {type: RandomPaths, num_paths: [3, 5], max_delay: 4, max_doppler: [0.5, 2]}
training:
  batch_size: 48
  batches_per_epoch: 350
  validation_frames: 4800
  learning_rate: 2e-3
trainer:
  gradient_clip_val: 0.15
  max_steps: 1750
