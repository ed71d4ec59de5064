"""What each stream sends for its pilot."""

import pytest
import torch
from explicit_sums import assert_near, through_paths

import otfs_torch as ot

GRID, ONE_PREFIX = ot.Grid(16, 8, "cp", 2), ot.Grid(16, 8, "rcp", 2)
EMBEDDED = ot.EmbeddedPilot(2, 1)
SUBCARRIERS = torch.fft.fftfreq(16).abs() < 0.42


def pilot_bodies(link):
    return link.layout(torch.complex128).pilot_body().view(link.num_tx, -1)


def echoes(link, pilot):
    """`[streams, paths, M·N]`: the unit bodies that paths within the limits make of each pilot."""
    layout, grid = link.layout(torch.complex128), link.grid
    shifts = torch.linspace(-pilot.max_doppler, pilot.max_doppler, 4 * pilot.max_doppler + 1)
    delay, doppler = torch.cartesian_prod(torch.arange(pilot.max_delay + 1.0), shifts).mT[..., None]
    paths = ot.Paths(torch.ones_like(delay).cdouble(), delay.long(), doppler.double())
    sent = layout.send(layout.pilot_body()).view(link.num_tx, 1, -1).expand(-1, len(delay), -1)
    bodies = layout.collect(ot.DDChannel(grid)(sent, paths, 0.0))
    return bodies / bodies.norm(dim=-1, keepdim=True)


def likeness(link):
    """The largest correlation between the echoes of two streams' pilots."""
    found = echoes(link, link.pilot)
    pairs = torch.combinations(torch.arange(link.num_tx))
    return max(float((found[a].conj() @ found[b].mT).abs().max()) for a, b in pairs)


def test_embedded_pilots_share_one_guard():
    link = ot.Link(GRID, pilot=EMBEDDED, num_tx=3)
    cells = ot.Demodulator(GRID)(link.transmit(torch.randint(2, (link.num_bits,)).double()))
    guard = torch.zeros(3, 11, 8, dtype=torch.complex128)
    guard[[0, 1, 2], [2, 5, 8], 4] = 88**0.5
    assert_near(cells[:, :11], guard)
    assert_near(cells[:, 11:].abs(), torch.ones(3, 5, 8))
    assert (link.num_symbols, link.pilot_overhead) == (3 * 40, 11 / 16)


def test_scattered_pilots_are_shifted_combs():
    values, reserved = ot.ScatteredPilot(2, 1, spacing=5).stream_patterns(GRID, "ofdm", 2)
    assert values[:, 1].nonzero().tolist() == [[0, 1], [0, 6], [0, 11], [1, 2], [1, 7], [1, 12]]
    assert_near(values.abs().square().sum(0), 2.0 * reserved)


@pytest.mark.parametrize(
    "parts",
    [
        {"pilot": ot.EmbeddedPilot(2, 1, guard="reduced")},
        {"pilot": ot.EmbeddedPilot(1, 1, 1), "waveform": "otsm"},
        {"grid": ONE_PREFIX, "pilot": EMBEDDED, "waveform": ot.AFDM(max_doppler=1)},
        {"pilot": EMBEDDED, "precoder": ot.SubcarrierPrecoder(GRID, SUBCARRIERS)},
        {"pilot": ot.ScatteredPilot(2, 1), "waveform": "ofdm"},
    ],
)
def test_each_stream_keeps_its_energy_and_its_data_avoids_every_pilot(parts):
    link = ot.Link(num_tx=2, **{"grid": GRID, **parts})
    layout, symbols = link.layout(torch.complex128), torch.ones(1, link.num_symbols).cdouble()
    energy = layout.body(symbols).view(2, -1).abs().square().sum(-1)
    assert_near(energy, torch.full((2,), 8.0 * (13 if link.precoder else 16)), 1e-9)
    data = layout.symbols.forward(symbols).view(2, -1)
    assert (data.conj() @ pilot_bodies(link).mT).abs().max() < 1e-9


def test_afdm_keeps_whole_paths_of_pilots_and_data_apart():
    grid = ONE_PREFIX
    link = ot.Link(grid, pilot=EMBEDDED, waveform=ot.AFDM(max_doppler=1), num_tx=2)
    layout = link.layout(torch.complex128)
    data = layout.symbols.forward(torch.randn(link.num_symbols, dtype=torch.complex128))[:128]
    paths = torch.randn(9).cdouble(), *torch.cartesian_prod(torch.arange(3), torch.arange(-1, 2)).mT
    reached = [
        layout.demodulate(through_paths(layout.send(body), grid, *paths)).abs() > 1e-6
        for body in (*pilot_bodies(link), data)
    ]
    assert [int(cells.sum()) for cells in reached[:2]] == [9, 9]
    assert sum(reached).max() == 1


@pytest.mark.parametrize(
    ("padding", "streams", "limit"),
    [("cp", 4, 0.02), ("cp", 8, 0.15), ("zp", 2, 0.1), ("rcp", 2, 0.15), ("rcp", 4, 0.1)],
)
def test_no_path_makes_one_superimposed_pilot_look_like_another(padding, streams, limit):
    link = ot.Link(ot.Grid(32, 16, padding, 6), pilot=ot.SuperimposedPilot(6, 3), num_tx=streams)
    assert likeness(link) < limit
    share = pilot_bodies(link).abs().square().sum(-1) * streams / link.num_symbols
    assert_near(share, torch.full((streams,), 0.12), 1e-7)


def test_trained_superimposed_pilots_keep_the_mask():
    grid = ONE_PREFIX
    mask = ot.band_mask(grid, [(-100e3, 100e3)], blocked=[(30e3, 45e3)])
    pilot = ot.SuperimposedPilot(2, 1, trainable=True)
    pilot.shape_terms.data.normal_(0, 0.1)
    link = ot.Link(grid, precoder=ot.SpreadPrecoder(grid, mask), pilot=pilot, num_tx=2).double()
    spectra = torch.fft.fft(pilot_bodies(link)).abs()
    assert spectra[:, ~mask].max() < 1e-9 < spectra[:, mask].min()
    with torch.no_grad():
        assert likeness(link) < 0.35


class Rows(ot.Pilot):
    def __init__(self, rows=(2, 5)):
        super().__init__(2, 1)
        self.rows, self.row = rows, torch.nn.Parameter(8 * torch.eye(8)[0])

    def stream_patterns(self, grid, waveform, num_streams):
        values = torch.eye(16)[list(self.rows), :, None] * self.row
        return values, torch.arange(16)[:, None].expand(grid.shape) < 8


class Louder(ot.EmbeddedPilot):
    def pattern(self, grid, waveform="otfs"):
        values, reserved = super().pattern(grid, waveform)
        return 2 * values, reserved


def test_a_pilot_of_ones_own_gives_a_pattern_for_each_stream_and_trains():
    link = ot.Link(GRID, detector=ot.LMMSEDetector(), pilot=Rows(), num_tx=2, num_rx=3)
    channel = ot.RandomPaths(3, 2, 1).sample_mimo(GRID, 2, num_tx=2, num_rx=3)
    bits = torch.randint(2, (2, link.num_bits))
    llr = link.receive(ot.DDChannel(GRID)(link.transmit(bits), channel, 1e-3))
    assert torch.equal(llr > 0, bits.bool())
    (llr * (2 * bits - 1)).log().mean().backward()
    assert link.pilot.row.grad.abs().min() > 0


def test_one_pattern_serves_one_stream_to_several_antennas():
    plain, link = (ot.Link(GRID, pilot=Louder(2, 1), num_rx=count) for count in (None, 2))
    bits = torch.randint(2, (3, link.num_bits))
    assert torch.equal(link.transmit(bits)[:, 0], plain.transmit(bits))


@pytest.mark.parametrize(
    ("pilot", "streams", "waveform", "message"),
    [
        (EMBEDDED, 5, "otfs", "guard of 17 delay rows for 5 streams, and the grid has 16"),
        (EMBEDDED, 14, ot.AFDM(max_doppler=1), r"\d+ chirps for 14 streams, and the frame has 128"),
        (ot.ScatteredPilot(2, 1), 4, "ofdm", "4 streams leave no subcarrier .* up to 5"),
        (ot.SuperimposedPilot(2, 1), 11, "otfs", "at most 10 apart, and the link sends 11"),
        (Louder(2, 1), 2, "otfs", "Louder gives one pattern, and the link sends 2 streams"),
        (ot.Pilot(2, 1), 2, "otfs", "define stream_patterns"),
        (Rows(), 3, "otfs", r"values of shape \[3, 16, 8\] .* got \[2, 16, 8\]"),
        (Rows((2, 2)), 2, "otfs", "1 independent pilots to 2 streams"),
    ],
)
def test_pilots_that_cannot_serve_the_streams_are_refused(pilot, streams, waveform, message):
    grid = ONE_PREFIX if isinstance(waveform, ot.AFDM) else GRID
    with pytest.raises(ValueError, match=message):
        ot.Link(grid, pilot=pilot, waveform=waveform, num_tx=streams)
