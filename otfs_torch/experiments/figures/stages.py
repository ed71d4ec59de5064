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
from otfs_torch.modem.antennas import of_one_antenna

_Panels = dict[str, Callable[..., Axes]]


def plot_stages(
    scenario: ScenarioLike,
    system: SystemLike | None = None,
    *,
    snr_db: float | None = None,
    seed: int = 0,
    basis: tuple[int, int] | None = None,
    response: bool = False,
    tx: int | None = None,
    rx: int | None = None,
) -> Figure:
    """A figure of one frame: its grids and waveform as sent and as received, and its symbols.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        system: as for `benchmark`; by default the scenario's default link. A code is left out.
        snr_db: Es/N0; by default the highest of the scenario's sweep.
        seed: of the frame.
        basis: a cell whose waveform to draw as well: (delay, Doppler) for OTFS, and for another
            waveform the row and the column of its own cells.
        response: draw the channel's DD response as well.
        tx: with antennas, the stream or user whose frame and symbols to draw; 0 by default.
        rx: with antennas, the one whose received frame to draw; 0 by default.
    """
    scenario = load_scenario(scenario)
    stream = 0 if tx is None else pictures.check_antenna("tx", tx, scenario.num_tx)
    antenna = 0 if rx is None else pictures.check_antenna("rx", rx, scenario.num_rx)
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
        layout = of_one_antenna(link.operator(frames.channel, received.dtype).layout)
        sent, received = (
            each.reshape(-1, 1, grid.num_samples)[index]
            for each, index in ((sent, stream), (received, antenna))
        )
        llr, bits = (each.reshape(link.num_tx or 1, 1, -1)[stream] for each in (llr, frames.bits))
        panels = _grid_panels("sent", sent, link) | _grid_panels("received", received, link, -1)
        before = layout.symbols.adjoint(layout.collect(received))
        after = link.constellation.soft_symbols(llr)[0]
    errors = int(((llr > 0) != bits).sum())
    points = partial(pictures.plot_constellation, constellation=link.constellation)
    panels["before detection"] = partial(points, before)
    panels[f"after detection: {errors:,} of {bits.numel():,} bits wrong"] = partial(points, after)
    if response:
        pair: dict[str, Any] = {} if link.num_tx is None else {"rx": antenna, "tx": stream}
        draw = partial(pictures.plot_dd_response, frames.channel, grid, **pair)
        panels["channel's DD response"] = draw
    if basis is not None:
        title = f"basis waveform of cell ({basis[0]}, {basis[1]})"
        panels[title] = _basis_panel(link, *basis)
    name = scenario_title(scenario.settings())
    title = f"{name}: one {link.waveform_name.upper()} frame at {snr_db:g} dB"
    if link.num_tx is not None:
        title += (
            f", from {'user' if scenario.is_uplink else 'stream'} {stream} to antenna {antenna}"
        )
        title += f" ({link.num_tx} send, {link.num_rx} receive)"
    return _figure(panels, title)


def _basis_panel(link: Link, row: int, column: int) -> Callable[..., Axes]:
    if link.waveform_name == "otfs":
        return partial(pictures.plot_basis_waveform, link.grid, row, column)
    layout = of_one_antenna(link.layout(torch.complex64))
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
