"""One frame of a scenario, drawn at each stage of the link."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from torch import Tensor

from otfs_torch import functional
from otfs_torch.experiments.figures import pictures
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.scenarios import ScenarioLike, load_scenario
from otfs_torch.experiments.sweeps.building import SystemLike, build_systems
from otfs_torch.experiments.sweeps.titles import scenario_title
from otfs_torch.experiments.systems import System
from otfs_torch.link import Link

_Panels = dict[str, Callable[..., Axes]]


def plot_stages(
    scenario: ScenarioLike,
    system: SystemLike | None = None,
    *,
    snr_db: float | None = None,
    seed: int = 0,
    basis: tuple[int, int] | None = None,
    response: bool = False,
) -> Figure:
    """A figure of one frame: its grids and waveform as sent and as received, and its symbols.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        system: as for `benchmark`; by default the scenario's plain link. A code is left out.
        snr_db: Es/N0; by default the highest of the scenario's sweep.
        seed: of the frame.
        basis: a cell whose waveform to draw as well: (delay, Doppler) for OTFS, and for another
            waveform the row and the column of its own cells.
        response: draw the channel's DD response as well.
    """
    scenario = load_scenario(scenario)
    chosen = build_systems(scenario, {"shown": _uncoded({} if system is None else system)})["shown"]
    snr_db = scenario.benchmark.snr_db[-1] if snr_db is None else snr_db
    link, grid = chosen.link, chosen.link.grid
    scenario = on_grid(scenario, grid, roll_off=chosen.roll_off)
    like = link.constellation.zeros()
    frames = scenario.draw(1, link.num_bits, snr_db, seed=seed, dtype=like.dtype).to(like.device)
    with torch.no_grad():
        sent = chosen.transmit(frames)
        received = scenario.propagate(sent, frames)
        llr = chosen.receive(received, frames)
        panels = _grid_panels("sent", sent, link) | _grid_panels("received", received, link, -1)
        operator = link.operator(frames.channel, received.dtype)
        before = operator.symbols.adjoint(operator.layout.collect(received))
        after = link.constellation.soft_symbols(llr)[0]
    errors = int(((llr > 0) != frames.bits).sum())
    points = partial(pictures.plot_constellation, constellation=link.constellation)
    panels["before detection"] = partial(points, before)
    panels[f"after detection: {errors:,} of {link.num_bits:,} bits wrong"] = partial(points, after)
    if response:
        panels["channel's DD response"] = partial(pictures.plot_dd_response, frames.channel, grid)
    if basis is not None:
        title = f"basis waveform of cell ({basis[0]}, {basis[1]})"
        panels[title] = _basis_panel(link, *basis)
    name = scenario_title(scenario.settings())
    return _figure(panels, f"{name}: one {link.waveform_name.upper()} frame at {snr_db:g} dB")


def _basis_panel(link: Link, row: int, column: int) -> Callable[..., Axes]:
    if link.waveform_name == "otfs":
        return partial(pictures.plot_basis_waveform, link.grid, row, column)
    layout = link.layout(torch.complex64)
    rows, columns = layout.cell_shape
    if not (0 <= row < rows and 0 <= column < columns):
        raise ValueError(f"the cell must lie on the {rows} × {columns} grid, got ({row}, {column})")
    cells = link.constellation.zeros().new_zeros(rows, columns, dtype=torch.complex64)
    cells[row, column] = 1
    with torch.no_grad():
        return partial(pictures.plot_waveform, layout.send(layout.from_cells(cells)), link.grid)


def _uncoded(system: SystemLike) -> SystemLike:
    if isinstance(system, System):
        return replace(system, code=None)
    if isinstance(system, Mapping):
        return {key: value for key, value in system.items() if key != "code"}
    return system


def _grid_panels(side: str, waveform: Tensor, link: Link, direction: int = 1) -> _Panels:
    grid = link.grid
    tf = functional.wigner(waveform, grid)
    panels: _Panels = {
        f"{side} DD grid": partial(pictures.plot_dd_grid, functional.sfft(tf), grid),
        f"{side} TF grid": partial(pictures.plot_tf_grid, tf, grid),
        f"{side} waveform": partial(pictures.plot_waveform, waveform, grid),
    }
    return dict(list(panels.items())[::direction])


def _figure(panels: _Panels, title: str) -> Figure:
    figure = Figure(figsize=(13, 10), layout=ConstrainedLayoutEngine(wspace=0.06))
    figure.suptitle(title, parse_math=False)
    rows: Any = figure.subfigures(3, 1)
    counts = 3, 3, len(panels) - 6
    axes = [ax for row, count in zip(rows, counts, strict=True) for ax in row.subplots(1, count)]
    for ax, (name, draw) in zip(axes, panels.items(), strict=True):
        draw(ax=ax).set_title(name, fontsize="medium")
    return figure
