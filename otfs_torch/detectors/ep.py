"""Expectation propagation."""

from otfs_torch.detectors.ep_loop import EPLoop


class EPDetector(EPLoop):
    """Alternates an LMMSE step with a symbol denoiser, each passing on only what is new.

    This is expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz,
    "Expectation Propagation Detection for High-Order High-Dimensional MIMO Systems"). Where symbols
    share a variance it is also called OAMP. It is called as every `Detector` is, and works with
    any padding, pulse, channel and precoder.

    Args:
        iterations: the number of LMMSE steps.
        damping: the weight of the new prior against the last one.

    The other arguments are those of `LMMSEDetector`.
    """
