"""AFDM, OCDM, OTSM and DFT-s-OFDM against explicit sums and other people's programs."""

import numpy as np
import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn, shared_file, turn
from link_cases import make_channel

import otfs_torch as ot

CP, RCP, ZP = (ot.Grid(6, 4, padding, 2) for padding in ("cp", "rcp", "zp"))
WIDE = torch.complex128


def reference(name):
    arrays = np.load(shared_file(f"reference/{name}.npz"))
    found = {key: torch.from_numpy(arrays[key]) for key in arrays}
    return found, ot.Paths(found["gain"], found["delay"], found["doppler"])


def check_against(found, paths, grid, waveform):
    layout = ot.Link(grid, waveform=waveform).layout(WIDE)
    body = layout.from_cells(found["x"].view(-1, *grid.shape))
    assert_near(body, found["waveform"])
    received = ot.DDChannel(grid)(layout.send(body), paths)
    assert_near(layout.collect(received), found["received"])
    assert_near(layout.demodulate(received).reshape(found["y"].shape), found["y"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [37, 48])
def test_afdm_matches_the_reference_vectors(size):
    found, paths = reference(f"afdm-{size}")
    waveform = ot.AFDM(c1=float(found["c1"]), c2=float(found["c2"]))
    check_against(found, paths, ot.Grid(size, 1, "rcp", 4), waveform)


def test_otsm_matches_the_reference_vectors():
    found, paths = reference("otsm-16x8")
    check_against(found, paths, ot.Grid(16, 8, "zp", int(found["zero_rows"])), "otsm")


@pytest.mark.parametrize(
    ("grid", "waveform", "c1", "c2"),
    [
        (RCP, "ocdm", 1 / 48, 1 / 48),
        (ot.Grid(5, 3, "rcp", 7), "ocdm", 1 / 30, 1 / 30),
        (RCP, "afdm", 5 / 48, 2**0.5 / 24**2),
        (ot.Grid(24, 1, "rcp", 2), ot.AFDM(), 3 / 48, 2**0.5 / 24**2),
        (RCP, ot.AFDM(max_doppler=1.2, c2=0), 7 / 48, 0),
        (RCP, ot.AFDM(c1=-0.0931, c2=0.3, trainable=True), -0.0931, 0.3),
    ],
)
def test_chirps_and_their_prefix_are_one_sum(grid, waveform, c1, c2):
    size, layout = grid.num_cells, ot.Link(grid, waveform=waveform).layout(WIDE)
    sums = [
        [turn(c1 * n**2 + c2 * m**2 + m * n / size) for n in range(-grid.pad_length, size)]
        for m in range(size)
    ]
    x = randn(2, size)
    expected = x @ torch.tensor(sums, dtype=WIDE) / size**0.5
    assert_near(layout.send(layout.body(x)), expected)
    assert_near(layout.demodulate(expected), x.view(2, *grid.shape))
    assert_adjoint(layout.send, layout.send_adjoint, x)


@pytest.mark.parametrize("size", [1, 2, 8, 32, 64, 256])
def test_walsh_function_k_changes_sign_k_times(size):
    grid, identity = ot.Grid(1, size), torch.eye(size, dtype=WIDE).unsqueeze(1)
    rows = ot.OTSM().modulate(identity, grid)
    assert_near(rows.abs() * size**0.5, torch.ones(size, size))
    assert (rows[:, 0].real > 0).all()
    assert (rows.real.sign().diff() != 0).sum(-1).tolist() == list(range(size))
    assert_near(ot.OTSM().demodulate(rows, grid), identity)


@pytest.mark.parametrize("waveform", ["dft-s-ofdm", "otsm"])
def test_behind_a_mask_each_symbol_goes_through_a_dft_onto_the_allowed_subcarriers(waveform):
    mask, rising = torch.tensor([True, True, False, False, True, True]), [4, 5, 0, 1]
    link = ot.Link(CP, precoder=ot.SubcarrierPrecoder(CP, mask), waveform=waveform)
    x, layout = randn(4, 4), link.layout(WIDE)
    walsh = torch.tensor([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]]) / 2
    values = x if waveform == "dft-s-ofdm" else (x @ walsh.to(WIDE)).mT
    expected = torch.zeros(4, 6, dtype=WIDE)
    expected[:, rising] = torch.fft.fft(values, norm="ortho")
    assert_near(ot.Wigner(CP)(layout.send(layout.body(x.flatten()))), expected)


LINKS = {
    "afdm": lambda: ot.Link(RCP, waveform="afdm"),
    "afdm, turned prefix": lambda: ot.Link(RCP, waveform=ot.AFDM(c1=0.0931)),
    "ocdm": lambda: ot.Link(RCP, waveform="ocdm"),
    "otsm, cp": lambda: ot.Link(CP, waveform="otsm"),
    "otsm, zp": lambda: ot.Link(ZP, waveform="otsm"),
}


@pytest.mark.parametrize("kind", ["whole", "taps"])
@pytest.mark.parametrize("name", LINKS)
def test_message_passing_gets_the_entries_of_the_dense_matrix(name, kind):
    link = LINKS[name]()
    channel = make_channel(kind, link.grid)
    if kind == "taps":
        channel = ot.Taps(channel.taps[..., :3], 0)
    operator = link.operator(channel)
    x = randn(2, link.num_symbols)
    graph = operator.couplings(operator(x), 24)
    sent = x.gather(1, graph.symbol.flatten(1)).view(graph.gain.shape)
    assert_near((graph.gain * sent).sum(1), graph.y)
    few = operator.couplings(operator(x), 2)
    kept = few.gain.abs().square().sum(1) + few.leftover
    assert_near(kept.sum(-1), operator.to_dense().abs().square().sum((1, 2)))


@pytest.mark.parametrize(
    ("grid", "waveform"), [(RCP, "afdm"), (RCP, "ocdm"), (CP, "otsm"), (CP, "dft-s-ofdm")]
)
def test_the_spread_between_cells_is_the_mean_power_of_the_dense_matrix(grid, waveform):
    link, shifts, powers = ot.Link(grid, waveform=waveform), (-0.7, 0.2, 1.1), (0.5, 0.3, 0.2)
    cases = [(power, lag, shift) for lag, power in enumerate(powers) for shift in shifts]
    gain, delay, doppler = torch.tensor(cases, dtype=torch.float64).mT.unsqueeze(-1)
    paths = ot.Paths((gain / 3).sqrt().to(WIDE), delay.long(), doppler)
    expected = link.operator(paths).to_dense().abs().square().sum(0)
    frequency = torch.tensor(shifts, dtype=torch.float64) / (4 * grid.symbol_period)
    lag_power = torch.tensor(powers, dtype=torch.float64)
    spread = link.layout(WIDE).waveform.cell_spread(grid, frequency, lag_power, 0)
    if isinstance(spread, tuple):
        assert_near(torch.kron(*spread), expected)
    else:
        assert_near(torch.stack([spread.roll(cell) for cell in range(24)], -1), expected)


def test_a_single_carrier_has_the_lowest_peaks():
    grid, peaks = ot.Grid(64, 16, "cp", 4), {}
    precoder = ot.SubcarrierPrecoder(grid, torch.fft.fftfreq(64).abs() < 0.4)
    for name in ("dft-s-ofdm", "otsm", "ofdm"):
        layout = ot.Link(grid, precoder=precoder, waveform=name).layout(torch.complex64)
        body = layout.body(ot.QAM(4)(torch.randint(2, (64, 2 * precoder.num_symbols))))
        peaks[name] = body.abs().square().amax(-1).mean()
    assert 1.5 * peaks["dft-s-ofdm"] < min(peaks["otsm"], peaks["ofdm"])


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_the_gradient_of_the_chirp_rates_is_that_of_finite_differences(solver):
    grid, detector = ot.Grid(8, 4, "rcp", 2), ot.EPDetector(2, solver=solver, tolerance=1e-12)
    link = ot.Link(grid, None, detector, waveform=ot.AFDM(c1=0.0477, trainable=True)).double()
    paths, noise = make_channel("whole", grid), randn(2, grid.num_samples)
    bits, changes = torch.randint(2, (2, 64)).double(), link.waveform.rate_changes

    def loss():
        received = ot.DDChannel(grid)(link.transmit(bits), paths, 0.1, noise=noise)
        return torch.nn.functional.binary_cross_entropy_with_logits(
            link(received, paths, 0.1), bits
        )

    (gradient,) = torch.autograd.grad(loss(), changes)
    with torch.no_grad():
        for found, step in zip(gradient, 1e-7 * torch.eye(2).double(), strict=True):
            changes.copy_(step)
            above = loss()
            changes.copy_(-step)
            assert abs(found) > 1e-4
            assert float(found) == pytest.approx(float(above - loss()) / 2e-7, rel=1e-4)


def test_trained_rates_are_saved_and_equal_the_same_rates_given():
    link = ot.Link(RCP, waveform=ot.AFDM(max_doppler=1, trainable=True))
    with torch.no_grad():
        link.waveform.rate_changes.copy_(torch.tensor([0.25, 2]))
    ot.save_model(link, "model")
    c1, c2 = ot.load_model("model").waveform.rates(RCP).tolist()
    assert (c1, c2) == pytest.approx((5.25 / 48, (2**0.5 + 2) / 24**2), rel=1e-14)
    bits, given = torch.randint(2, (48,)).double(), ot.Link(RCP, waveform=ot.AFDM(c1=c1, c2=c2))
    assert_near(link.transmit(bits), given.transmit(bits))


class AFDM(ot.Waveform):
    """A user's, with the name of one of ours."""

    def modulate(self, cells, grid):
        return cells.flatten(-2)

    def demodulate(self, body, grid):
        return body.unflatten(-1, grid.shape)


def test_a_users_waveform_may_have_the_name_of_a_later_built_in_one():
    link, bits = ot.Link(CP, waveform=AFDM()), torch.randint(2, (48,))
    ot.save_model(link, "model")
    assert_near(ot.load_model("model", waveform=AFDM()).transmit(bits), link.transmit(bits))
    with pytest.raises(ValueError, match="waveform"):
        ot.load_model("model")


def _detect(grid, waveform, detector):
    link = ot.Link(grid, None, detector, waveform=waveform)
    link.receive(randn(2, grid.num_samples), make_channel("whole", grid), 0.1)


BIG, PILOT = ot.Grid(16, 8, "rcp", 1), ot.EmbeddedPilot(1, 1)
REDUCED = ot.EmbeddedPilot(1, 1, guard="reduced")
NARROW = ot.SubcarrierPrecoder(CP, torch.arange(6) < 5)
REFUSED = {
    "needs padding='rcp', got 'cp'": lambda: ot.Link(CP, waveform="afdm"),
    "needs padding='rcp', got 'zp'": lambda: ot.Link(ZP, waveform="ocdm"),
    "needs padding='cp'": lambda: ot.Link(RCP, waveform="dft-s-ofdm"),
    "power of 2 as num_doppler, got 6": lambda: ot.Link(ot.Grid(4, 6), waveform="otsm"),
    "only one of the two": lambda: ot.AFDM(1, c1=0.1),
    "max_doppler must be": lambda: ot.AFDM(-1),
    "c2 must be": lambda: ot.AFDM(c2=float("nan")),
    "cells must have shape": lambda: ot.AFDM().modulate(randn(4, 6), RCP),
    "defines no couplings": lambda: _detect(CP, "dft-s-ofdm", ot.MPDetector()),
    "sparse only with a guard": lambda: _detect(RCP, "otsm", ot.MPDetector()),
    "one-tap equaliser needs": lambda: _detect(RCP, "afdm", ot.OneTapDetector()),
    "combines delay rows": lambda: _detect(RCP, "ocdm", ot.MRCDetector()),
    "an EmbeddedPilot needs": lambda: ot.Link(BIG, pilot=PILOT, waveform="ocdm"),
    "a ScatteredPilot needs": lambda: ot.Link(
        CP, pilot=ot.ScatteredPilot(1, 1, spacing=2), waveform="dft-s-ofdm"
    ),
    "OTSM needs guard='full'": lambda: ot.Link(BIG, pilot=REDUCED, waveform="otsm"),
    "leave guard='full'": lambda: ot.Link(BIG, pilot=REDUCED, waveform="afdm"),
    "echoes of two delays overlap": lambda: ot.Link(BIG, pilot=PILOT, waveform=ot.AFDM(c1=1 / 128)),
    "guard of 131 chirps": lambda: ot.Link(BIG, pilot=PILOT, waveform=ot.AFDM(15)),
    "rates cannot train": lambda: ot.Link(BIG, pilot=PILOT, waveform=ot.AFDM(trainable=True)),
    "ask chirp_pattern": lambda: PILOT.pattern(BIG, "afdm"),
    "ThresholdEstimator reads paths": lambda: ot.Link(
        BIG, pilot=PILOT, estimator=ot.ThresholdEstimator(), waveform="afdm"
    ),
    "on OTFS or OFDM": lambda: ot.Link(CP, precoder=NARROW, pilot=PILOT, waveform="otsm"),
    "SubcarrierPrecoder needs": lambda: ot.Link(CP, precoder=NARROW, waveform="afdm"),
    "needs waveform='otfs'": lambda: ot.Link(
        RCP, precoder=ot.NSLPPrecoder(RCP, torch.arange(24) < 20), waveform="afdm"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_does_not_fit_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
