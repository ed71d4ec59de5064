"""What a benchmark measures: its SNRs, its systems and its stopping rule."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from otfs_torch._checks import check_choice, check_count, check_number, check_type
from otfs_torch.channel.models import SPLITS
from otfs_torch.experiments.sweeps.swept import checked_sweep

# The block error rate that 5G's link adaptation aims at (TS 38.214, 5.2.2.1).
TARGET_FER = 0.1


@dataclass(frozen=True)
class Sweep:
    """What a benchmark measures, and for how long.

    Args:
        snr_db: the points, as Es/N0.
        min_errors: a system's point ends once it has this many bit errors,
        min_frame_errors: in this many frames,
        max_frames: or has used this many frames.
        frames: exactly this many frames for every point, instead.
        seed: of the frames. No seed gives frames that training has seen.
        split: `"test"`, or `"validation"` to tune settings on.
        systems: by name, the settings that replace parts of the scenario's plain link.
        information_bits: in each frame of every coded system, in place of its code's rate.
        target_fer: the block error rate at which coded systems' Es/N0 and Eb/N0 are reported.
        sweep: by dotted key, the values of settings to vary beside the SNR, such as
            `{"channel.speed_kmh": [0, 120]}`. `systems.NAME.pilot.power` is one system's setting,
            and `*` for the name is every system's. Several keys give every combination.
        papr: also measure each system's PAPR99, in dB.
    """

    snr_db: tuple[float, ...] = (5.0, 10.0, 15.0, 20.0)
    min_errors: int = 1000
    min_frame_errors: int = 100
    max_frames: int = 5000
    frames: int | None = None
    seed: int = 0
    split: str = "test"
    systems: Mapping[str, Mapping[str, Any]] = field(
        default_factory=lambda: {"LMMSE": {"detector": "lmmse"}, "EP": {"detector": "ep"}}
    )
    information_bits: int | None = None
    target_fer: float = TARGET_FER
    sweep: Mapping[str, Any] | None = None
    papr: bool = False

    def __post_init__(self) -> None:
        listed: Any = self.snr_db.tolist() if hasattr(self.snr_db, "tolist") else self.snr_db
        listed = (
            listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
        )
        points = sorted({check_snr(value) for value in listed})
        if not points:
            raise ValueError("snr_db must list at least one point")
        object.__setattr__(self, "snr_db", tuple(points))
        object.__setattr__(self, "split", check_choice("split", self.split, SPLITS[1:]))
        for name in ("min_errors", "min_frame_errors", "seed"):
            check_count(name, getattr(self, name), 0)
        check_count("max_frames", self.max_frames)
        if self.frames is not None:
            check_count("frames", self.frames)
        if self.information_bits is not None:
            check_count("information_bits", self.information_bits)
        check_fer("target_fer", self.target_fer)
        object.__setattr__(self, "sweep", checked_sweep(self.sweep))
        check_type("papr", self.papr, bool)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave these settings out while they have their defaults."""
        optional = {
            "information_bits": None,
            "target_fer": TARGET_FER,
            "sweep": None,
            "papr": False,
        }
        return {name: ... for name, default in optional.items() if getattr(self, name) == default}


def check_snr(value: float) -> float:
    return check_number("snr_db", value, minimum=-100, maximum=200)


def check_fer(name: str, value: float) -> float:
    if not 0 < check_number(name, value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.1 for 10%, got {value:g}")
    return float(value)


def snr_range(snr_db: float | Sequence[float]) -> tuple[float, float]:
    is_listed = isinstance(snr_db, Sequence) and not isinstance(snr_db, str)
    ends = [check_snr(end) for end in (snr_db if is_listed else [snr_db])]  # type: ignore[arg-type, union-attr]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"snr_db must be one value or (low, high), got {snr_db}")
    return ends[0], ends[-1]
