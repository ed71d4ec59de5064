"""What exported files state about their link, as plain numbers and text."""

import dataclasses
from typing import Any

from otfs_torch._version import __version__
from otfs_torch.link import Link


def link_facts(link: Link, format_version: int) -> dict[str, Any]:
    """`num_tx` and `num_rx` are there only if the tensors have such axes."""
    grid = link.grid
    derived = "num_samples", "prefix_length", "symbol_period", "sample_rate"
    return {
        "format_version": format_version,
        "written_by": f"otfs-torch {__version__}",
        **dataclasses.asdict(grid),
        **{name: getattr(grid, name) for name in derived},
        "waveform": link.waveform_name,
        "bits_per_symbol": link.constellation.bits_per_symbol,
        **({} if link.num_tx is None else {"num_tx": link.num_tx, "num_rx": link.num_rx}),
    }
