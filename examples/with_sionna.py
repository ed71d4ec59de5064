"""Coded OTFS through Sionna's OFDM modulator and 3GPP channel. It needs the sionna extra."""

import torch

import otfs_torch as ot
from otfs_torch import interop


def main(frames=50, snr_db=8):
    phy = interop.import_sionna()
    phy.config.device, phy.config.seed = "cpu", 0
    grid = ot.Grid(num_delay=64, num_doppler=14, padding="cp", pad_length=8)
    coded = interop.CodedLink(ot.Link(grid, ot.QAM(4)), interop.LDPCCode(rate=0.5, rounds=1))
    bits = torch.randint(2, (frames, coded.num_bits))

    dd = coded.link.constellation(coded.encode(bits)).view(frames, *grid.shape)
    sent = interop.SionnaModulator(grid)(dd)
    difference = (sent - coded.transmit(bits)).abs().max().item()
    print(f"Sionna's waveform differs from ours by at most {difference:.1e}")

    # One step for every 16 samples is ample for this Doppler shift, and far cheaper to draw.
    rate = grid.sample_rate / 16
    tdl = phy.channel.tr38901.TDL("C", 300e-9, 4e9, min_speed=100.0, max_speed=100.0)
    a, tau = tdl(frames, grid.num_samples // 16 + 2, rate)
    channel = interop.from_sionna_cir(a, tau, grid, sampling_frequency=rate)

    noise_var = 10 ** (-snr_db / 10)
    received = ot.DDChannel(grid)(sent, channel, noise_var)
    wrong = (coded.receive(received, channel, noise_var) > 0) != bits
    lost = int(wrong.any(-1).sum())
    print(f"{lost} of {frames} blocks were lost at {snr_db} dB")
    return difference, lost


if __name__ == "__main__":
    main()
