"""The transforms of `otfs_torch.functional` as modules."""

from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_type
from otfs_torch.grid import Grid
from otfs_torch.modem.pulses import Pulse


class ISFFT(nn.Module):
    """DD grid `[..., M, N]` to TF grid `[..., N, M]`.

    `X_tf[n,m] = Σ_l Σ_k X[l,k]·exp(j2π(kn/N − ml/M)) / √(MN)`
    """

    def forward(self, dd: Tensor) -> Tensor:
        return functional.isfft(dd)


class SFFT(nn.Module):
    """TF grid `[..., N, M]` to DD grid `[..., M, N]`: the inverse and adjoint of `ISFFT`."""

    def forward(self, tf: Tensor) -> Tensor:
        return functional.sfft(tf)


class _PulsedTransform(nn.Module):
    _side: str

    def __init__(
        self, grid: Grid, pulse: str | Tensor | None = "rectangular", trainable: bool = False
    ) -> None:
        super().__init__()
        check_type("grid", grid, Grid)
        self.grid = grid
        self.pulse = Pulse(grid, pulse, self._side, trainable)

    def _pulse_for(self, signal: Tensor) -> Tensor | None:
        check_type("the input", signal, Tensor)
        return None if self.pulse.weights is None else self.pulse(signal.dtype)

    def extra_repr(self) -> str:
        return repr(self.grid)


class Heisenberg(_PulsedTransform):
    """TF grid `[..., N, M]` to waveform `[..., T]`: inverse DFT per symbol, prefix, then pulse.

    Args:
        grid: the frame.
        pulse: `"rectangular"`, `"raised-cosine"`, or a tensor (see `functional.add_prefix`).
        trainable: make the pulse a parameter. It keeps the energy that it starts with.
    """

    _side = "transmit"

    def forward(self, tf: Tensor) -> Tensor:
        return functional.heisenberg(tf, self.grid, self._pulse_for(tf))


class Wigner(_PulsedTransform):
    """Waveform `[..., T]` to TF grid `[..., N, M]`: pulse, prefix removal, then DFT per symbol.

    The arguments are those of `Heisenberg`; `functional.remove_prefix` describes tensor pulses.
    """

    _side = "receive"

    def forward(self, waveform: Tensor) -> Tensor:
        return functional.wigner(waveform, self.grid, self._pulse_for(waveform))


class Modulator(_PulsedTransform):
    """DD grid `[..., M, N]` to waveform `[..., T]`: `ISFFT` then `Heisenberg`, in one FFT.

    `s[nM+l] = Σ_k X[l,k]·exp(j2πkn/N) / √N`, before prefix and pulse. The arguments are those of
    `Heisenberg`. With `"zp"` padding, leave the last `pad_length` rows zero, as `Link` does.
    """

    _side = "transmit"

    def forward(self, dd: Tensor) -> Tensor:
        return functional.modulate(dd, self.grid, self._pulse_for(dd))


class Demodulator(_PulsedTransform):
    """Waveform `[..., T]` to DD grid `[..., M, N]`: `Wigner` then `SFFT`, in one FFT.

    The arguments are those of `Wigner`.
    """

    _side = "receive"

    def forward(self, waveform: Tensor) -> Tensor:
        return functional.demodulate(waveform, self.grid, self._pulse_for(waveform))
