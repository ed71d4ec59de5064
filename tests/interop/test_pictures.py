import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import pictures
from otfs_torch.experiments.figures.stages import plot_stages

GRID = ot.Grid(32, 8, "cp", 8, subcarrier_spacing=31.25e3)


def brightest(ax):
    mesh = ax.collections[0]
    corners, levels = mesh.get_coordinates(), mesh.get_array()
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    return ((corners[row, column] + corners[row + 1, column + 1]) / 2).tolist()


def test_a_path_shows_at_its_delay_and_doppler():
    ax = Figure().subplots()
    path = ot.Paths(torch.ones(1), torch.tensor([5]), torch.tensor([-2.0]))
    assert pictures.plot_dd_response(path, GRID, ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("delay (µs)", "Doppler (kHz)")
    assert brightest(ax) == pytest.approx([5, -6.25])


def test_a_delay_longer_than_a_symbol_is_not_folded():
    path = ot.Paths(torch.ones(1, 1), torch.tensor([70]), torch.tensor([1.0]))
    ax = pictures.plot_dd_response(path, ot.Grid(32, 8, "rcp", 80, subcarrier_spacing=31.25e3))
    assert brightest(ax) == pytest.approx([70, 31.25 / 8])


def test_a_cell_shows_at_its_place():
    cells = torch.zeros(GRID.shape, dtype=torch.complex64)
    cells[31, 2] = 1
    assert brightest(pictures.plot_dd_grid(cells, GRID)) == pytest.approx([31, 6.25])
    ax = pictures.plot_tf_grid(cells.mT, GRID)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (µs)", "frequency (kHz)")
    assert brightest(ax) == pytest.approx([100, -31.25])


def test_a_basis_waveform_is_a_pulse_train():
    time, values = pictures.plot_basis_waveform(GRID, 3, 0).lines[0].get_data()
    assert time[values > 0.1].tolist() == pytest.approx([3 + 40 * n for n in range(8)])


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="one frame"):
        pictures.plot_dd_grid(torch.zeros(2, 32, 8, dtype=torch.complex64), GRID)
    with pytest.raises(ValueError, match="32 × 8 grid"):
        pictures.plot_basis_waveform(GRID, 32, 0)


@pytest.mark.parametrize(
    ("scenario", "system"),
    [
        ("pilot-32x16", None),
        ("notch-32x16", None),
        ("eva-64x16", ot.MRCDetector()),
        ("coded-64x16", {"waveform": "ofdm", "code": {"rate": 0.5}}),
    ],
)
def test_detection_turns_a_cloud_into_the_constellation(scenario, system):
    axes = {
        ax.get_title().split(":")[0]: ax for ax in plot_stages(scenario, system, snr_db=40).axes
    }
    before, after = (
        np.abs(np.abs(axes[f"{when} detection"].collections[0].get_offsets()) - 0.5**0.5).max()
        for when in ("before", "after")
    )
    assert after < 0.01
    assert before > 0.3
    assert len(axes.keys() - {""}) == 8


def test_the_command_writes_a_picture_and_replaces_none_unasked(tmp_path):
    command = ["show", "reference-8x8", "--basis", "1", "2", "--response", "--order", "16"]
    assert main(command) == 0
    assert (tmp_path / "reference-8x8-frame.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 2


def test_the_basis_waveform_is_the_systems_own():
    figure = plot_stages("reference-8x8", {"waveform": "ocdm"}, basis=(1, 2))
    (panel,) = [axes for axes in figure.axes if axes.get_title().startswith("basis")]
    real, imaginary = (line.get_ydata() for line in panel.lines[-2:])
    assert np.allclose(np.hypot(real, imaginary), 1 / 8)
