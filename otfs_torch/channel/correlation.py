"""The correlation of the gains between antennas: its settings, their checks and its roots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from otfs_torch._checks import check_choice, check_number

# ρ at the base station and at the terminal, from TS 38.101-4.
LEVELS = {"low": (0.0, 0.0), "medium": (0.3, 0.9), "medium-a": (0.3, 0.3874), "high": (0.9, 0.9)}
# 3GPP prints its matrices to four decimals, and they should pass as printed.
_ROUNDING = 1e-4
# Enough nodes and table rows to invert the correlation of phases to 1e-4.
_NODES = 256

Matrix = NDArray[np.complex128]
CorrelationSetting = str | float | Tensor | NDArray[Any] | Sequence[Any] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Correlation:
    """`R[i,j] = E[h_i·conj(h_j)]` along one axis of antennas, with its ρ if it was given as one."""

    matrix: Matrix
    rho: float | None = None

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def is_white(self) -> bool:
        return np.array_equal(self.matrix, np.eye(self.size))

    def root(self) -> Matrix:
        """A with A·Aᴴ = R."""
        return _root(self.matrix)

    def root_for_phases(self) -> Matrix:
        """A such that the phases of A·w, with w white and Gaussian, have the correlation R.

        Gaussians of correlation c have phases of `c·∫ cos²θ/√(1 − |c|²·sin²θ) dθ` over a quarter
        turn. Where no Gaussians have the c that this asks for, the nearest ones stand in.
        """
        angle = (np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)
        gaussian = np.sin(np.linspace(0, np.pi / 2, _NODES))
        slope = np.cos(angle) ** 2 / np.sqrt(1 - np.outer(gaussian, np.sin(angle)) ** 2)
        phases = gaussian * slope.mean(-1) * np.pi / 2
        size = np.interp(np.abs(self.matrix), phases / phases[-1], gaussian)
        return _root(size * np.exp(1j * np.angle(self.matrix)))


def correlations(setting: CorrelationSetting, num_tx: int, num_rx: int) -> tuple[Correlation, ...]:
    """The checked factors of a `correlation`: R_tx and R_rx, or one matrix for all pairs."""
    setting = _plain(setting)
    if isinstance(setting, str):
        setting = dict(zip(("tx", "rx"), LEVELS[level_of(setting)], strict=True))
    elif isinstance(setting, int | float):
        check_number("correlation", setting, minimum=0, maximum=1)
        setting = {"tx": setting, "rx": setting}
    if not isinstance(setting, Mapping):
        meaning = f"{num_tx} tx times {num_rx} rx antennas; or give tx and rx a matrix each"
        return (Correlation(_checked_matrix("correlation", setting, num_tx * num_rx, meaning)),)
    ends = by_end(setting)
    return _of_end("tx", ends.get("tx", 0), num_tx), _of_end("rx", ends.get("rx", 0), num_rx)


def level_of(name: str) -> str:
    return check_choice("correlation", name.strip().replace("_", "-").replace(" ", "-"), LEVELS)


def by_end(setting: Mapping[str, Any]) -> dict[str, Any]:
    return {check_choice("a key of correlation", k, ("tx", "rx")): v for k, v in setting.items()}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value


def _of_end(end: str, value: Any, count: int) -> Correlation:
    name, value = f"the {end} correlation", _plain(value)
    if isinstance(value, list | tuple):
        return Correlation(_checked_matrix(name, value, count, f"num_{end}={count}"))
    rho = check_number(f"{name}, unless it is a matrix,", value, minimum=0, maximum=1)
    places = np.linspace(0, 1, count)
    return Correlation((rho ** np.subtract.outer(places, places) ** 2).astype(complex), rho)


def _checked_matrix(name: str, value: Any, size: int, meaning: str) -> Matrix:
    try:
        matrix = np.array(value)
        if matrix.dtype.kind == "U":  # YAML has no complex numbers, and MATLAB writes 1 + 2i.
            matrix = np.char.replace(np.char.replace(matrix, " ", ""), "i", "j")
        matrix = matrix.astype(complex)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or value is None:
        raise ValueError(
            f"{name} must be a matrix of numbers such as 0.5 or 0.3+0.4j, in rows of one length; "
            f"got {value!r:.200}"
        )
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must have shape {[size, size]} ({meaning}), got {list(matrix.shape)}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, got NaN or infinite values")
    skew = np.abs(matrix - matrix.conj().T)
    if skew.max() > _ROUNDING:
        row, column = divmod(int(skew.argmax()), size)
        raise ValueError(
            f"{name} must be Hermitian, but entry [{row}, {column}] is {matrix[row, column]:.4g} "
            f"and [{column}, {row}] is {matrix[column, row]:.4g}"
        )
    diagonal = matrix.diagonal().real
    if np.abs(diagonal - 1).max() > _ROUNDING:
        raise ValueError(
            f"{name} must have 1 on its diagonal, since each pair has a mean power of 1, "
            f"got {diagonal[np.abs(diagonal - 1).argmax()]:.5g}"
        )
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -_ROUNDING * size**0.5:
        raise ValueError(
            f"{name} must be positive semidefinite, as every correlation is, but it has the "
            f"eigenvalue {lowest:.3g}"
        )
    return matrix


def _root(matrix: Matrix) -> Matrix:
    """The Hermitian root, which a singular matrix has too, with rows of power 1."""
    values, vectors = np.linalg.eigh(matrix)
    root: Matrix = (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T
    root /= np.linalg.norm(root, axis=-1, keepdims=True)
    return root
