import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from link_cases import CHANNEL_KINDS, FRAMES, make_channel

import otfs_torch as ot

PILOTS = {
    "otfs": ot.EmbeddedPilot(1, 0.5, guard="reduced"),
    "ofdm": ot.ScatteredPilot(1, 0.5, spacing=4),
}


def simulated_matrix(link, channel, **pulses):
    """`[B, cells, K]` from the public layers, one data cell at a time."""
    grid, is_otfs = link.grid, link.waveform == "otfs"
    shape = grid.shape if is_otfs else grid.shape[::-1]
    is_data = torch.ones(shape, dtype=torch.bool)
    if link.pilot is not None:
        is_data = ~link.pilot.pattern(grid, link.waveform)[1]
    if is_otfs:
        is_data[grid.num_data_rows :] = False
    cells = torch.eye(grid.num_cells, dtype=torch.complex128)[is_data.flatten()].view(-1, *shape)
    if link.precoder is not None:
        cells = link.precoder(torch.eye(link.num_symbols, dtype=torch.complex128))
    send, collect = (ot.Modulator, ot.Demodulator) if is_otfs else (ot.Heisenberg, ot.Wigner)
    sent = send(grid, pulses.get("transmit_pulse"))(cells).unsqueeze(1).expand(-1, 2, -1)
    received = ot.DDChannel(grid, check_values=False)(sent, channel)
    return collect(grid, pulses.get("receive_pulse"))(received).flatten(-2).permute(1, 2, 0)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize("kind", CHANNEL_KINDS)
@pytest.mark.parametrize("with_pilot", [False, True])
def test_the_dense_matrix_equals_the_waveform_simulation(padding, waveform, kind, with_pilot):
    grid = ot.Grid(9, 5, padding, 2)
    link = ot.Link(grid, pilot=PILOTS[waveform] if with_pilot else None, waveform=waveform)
    channel = make_channel(kind, grid)
    operator = link.operator(channel)
    assert_near(operator.to_dense(), simulated_matrix(link, channel))
    assert_adjoint(operator.forward, operator.adjoint, randn(3, 2, link.num_symbols))


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
def test_the_operator_includes_the_pulses_and_whitens_the_noise(padding, waveform):
    grid = ot.Grid(9, 5, padding, 2)
    channel, sent, heard = make_channel("fractional", grid), randn(9), randn(9)
    link = ot.Link(grid, waveform=waveform, transmit_pulse=sent, receive_pulse=heard)
    operator = link.operator(channel)
    expected = simulated_matrix(link, channel, transmit_pulse=sent, receive_pulse=heard.sgn())
    assert_near(operator.to_dense(), expected)
    assert_adjoint(operator.forward, operator.adjoint, randn(2, link.num_symbols))


def dense_couplings(graph, num_symbols):
    matrix = graph.gain.new_zeros(len(graph.y), graph.y.shape[1], num_symbols)
    return matrix.scatter_add(2, graph.symbol.mT, graph.gain.mT)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize("kind", CHANNEL_KINDS)
@pytest.mark.parametrize("with_pilot", [False, True])
def test_couplings_are_the_dense_matrix(padding, waveform, kind, with_pilot):
    grid = ot.Grid(9, 5, padding, 2)
    channel = make_channel(kind, grid)
    link = ot.Link(grid, pilot=PILOTS[waveform] if with_pilot else None, waveform=waveform)
    operator = link.operator(channel)
    graph = operator.couplings(operator(randn(2, link.num_symbols)), 10_000)
    found, expected = dense_couplings(graph, link.num_symbols), operator.to_dense()
    if padding != "cp" or kind in ("whole", "shared"):
        assert_near(found, expected)
        return
    # What leaks between symbols has no sparse form, and is reported as leftover power.
    missing = (found - expected).abs().square().sum((1, 2))
    assert (missing <= 1.3 * graph.leftover.sum(-1)).all()
    assert with_pilot or (missing >= 0.7 * graph.leftover.sum(-1)).all()


@pytest.mark.parametrize(("padding", "waveform"), [("cp", "otfs"), ("rcp", "otfs"), ("cp", "ofdm")])
def test_dropped_couplings_count_as_leftover(padding, waveform):
    grid = ot.Grid(9, 5, padding, 2)
    operator = ot.Link(grid, waveform=waveform).operator(make_channel("whole", grid))
    graph = operator.couplings(operator(randn(2, 45)), 3)
    assert graph.gain.shape == (2, 3, 45)
    missing = (dense_couplings(graph, 45) - operator.to_dense()).abs().square()
    assert_near(graph.leftover.sum(-1), missing.sum((1, 2)))


@pytest.mark.parametrize(("padding", "pad"), [("rcp", 2), ("cp", 0), ("zp", 0)])
def test_couplings_behind_identity_mixing_are_the_matrix_of_the_spectrum(padding, pad):
    grid = ot.Grid(9, 5, padding, pad)
    link = ot.Link(grid, precoder=ot.NSLPPrecoder(grid, torch.rand(45) < 0.7))
    channel = make_channel("whole", grid)
    channel = ot.Paths(channel.gain, channel.delay.clamp_max(pad), channel.doppler)
    operator, x = link.operator(channel), randn(2, link.num_symbols)
    assert_near(operator.to_dense(), simulated_matrix(link, channel))
    graph = operator.couplings(operator(x), 45)
    assert_near((dense_couplings(graph, link.num_symbols) @ x.unsqueeze(-1))[..., 0], graph.y)


def test_frames_that_do_not_match_are_refused():
    grid = ot.Grid(9, 5)
    operator = ot.Link(grid).operator(make_channel("whole", grid))
    with pytest.raises(ValueError, match=r"axis of 2, got \[3, 45\]"):
        operator(randn(3, 45))
    with pytest.raises(ValueError, match=r"9, 5\].*\[2, 5, 9\]"):
        operator.adjoint(randn(2, 5, 9))
