"""Expectation propagation."""

from otfs_torch.detectors.ep_loop import EPLoop


class EPDetector(EPLoop):
    """Expectation propagation: an LMMSE step and a symbol denoiser in turn.

    Each passes on only its extrinsic part. The LMMSE step gives `r = x + CN(0, τ)`, and the
    denoiser the posterior mean μ and variance v. With `α = v/τ`, the next LMMSE step has the prior
    mean `(μ − α·r) / (1 − α)` and variance `v / (1 − α)`, both damped. See Céspedes, Olmos,
    Sánchez-Fernández and Pérez-Cruz, "Expectation Propagation Detection for High-Order
    High-Dimensional MIMO Systems". Where symbols share a variance it is also called OAMP. It works
    with any waveform, padding, pulse, channel and precoder.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: the number of LMMSE steps.
        damping: the weight of the new prior against the last one.
        solver: `"auto"`, `"cg"`, `"banded"`, `"blocks"` or `"dense"`; see `Equalizer`.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.
        distortion: a `Distortion`, which says what is known of the transmitter's amplifier.
        pair_streams: with several streams, denoise each symbol jointly with those of the other
            streams in its place. That saves errors and overconfidence where streams overlap.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), ot.QAM(16), ot.EPDetector(iterations=4))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """
