"""The frame's dimensions and physical units."""

from dataclasses import dataclass

from otfs_torch._checks import check_choice, check_count, check_number

_MAX_SAMPLES = 2**26


@dataclass(frozen=True)
class Grid:
    """An M × N delay-Doppler grid and its padding.

    Args:
        num_delay: M, the number of delay bins and of subcarriers.
        num_doppler: N, the number of Doppler bins and of symbols.
        padding: `"cp"` (a cyclic prefix before every symbol), `"rcp"` (one before the frame) or
            `"zp"` (no prefix; the last `pad_length` delay rows carry zeros).
        pad_length: in samples.
        subcarrier_spacing: in Hz. The sample rate is M times this.

    Example:
        >>> from otfs_torch import Grid
        >>> [Grid(8, 4, padding, 2).num_samples for padding in ("cp", "rcp", "zp")]
        [40, 34, 32]
    """

    num_delay: int
    num_doppler: int
    padding: str = "cp"
    pad_length: int = 0
    subcarrier_spacing: float = 15e3

    def __post_init__(self) -> None:
        checked = {
            "num_delay": check_count("num_delay", self.num_delay),
            "num_doppler": check_count("num_doppler", self.num_doppler),
            "padding": check_choice("padding", self.padding, ("cp", "rcp", "zp")),
            "pad_length": check_count("pad_length", self.pad_length, 0),
            "subcarrier_spacing": check_number(
                "subcarrier_spacing", self.subcarrier_spacing, positive=True
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        longest = {"cp": self.num_delay, "rcp": self.num_cells, "zp": self.num_delay - 1}
        if self.pad_length > longest[self.padding]:
            raise ValueError(
                f"pad_length must be at most {longest[self.padding]} with {self.padding!r} padding "
                f"on a {self.num_delay} × {self.num_doppler} grid, got {self.pad_length}"
            )
        if self.num_samples > _MAX_SAMPLES:
            raise ValueError(
                f"num_delay × num_doppler = {self.num_delay} × {self.num_doppler} is past the "
                f"limit of {_MAX_SAMPLES:,} samples a frame; each copy of one frame would need "
                f"{self.num_samples * 8 / 2**30:,.1f} GiB"
            )

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N), the last two axes of a delay-Doppler grid."""
        return self.num_delay, self.num_doppler

    @property
    def num_cells(self) -> int:
        """M·N."""
        return self.num_delay * self.num_doppler

    @property
    def num_data_rows(self) -> int:
        """The delay rows that are not zero padding."""
        return self.num_delay - (self.pad_length if self.padding == "zp" else 0)

    @property
    def prefix_length(self) -> int:
        """The samples of the waveform that come before t = 0."""
        return 0 if self.padding == "zp" else self.pad_length

    @property
    def symbol_period(self) -> int:
        """Ms, the samples from one symbol to the next."""
        return self.num_delay + (self.pad_length if self.padding == "cp" else 0)

    @property
    def doppler_period(self) -> int:
        """N·Ms, the samples in which a Doppler shift of one bin makes one cycle."""
        return self.num_doppler * self.symbol_period

    @property
    def num_samples(self) -> int:
        """T, the length of a waveform, prefixes included."""
        frame_prefix = self.pad_length if self.padding == "rcp" else 0
        return self.doppler_period + frame_prefix

    @property
    def sample_rate(self) -> float:
        """In Hz. One delay bin is its inverse."""
        return self.num_delay * self.subcarrier_spacing

    @property
    def doppler_resolution(self) -> float:
        """The width of one Doppler bin, in Hz."""
        return self.sample_rate / self.doppler_period
