import math

import torch
from explicit_sums import assert_adjoint, assert_near, perturbed, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from link_cases import CHANNEL_KINDS, PADDINGS, make_channel, send

import otfs_torch as ot
from otfs_torch import functional

seeds = st.integers(0, 2**31)
kinds = st.sampled_from(CHANNEL_KINDS)


@st.composite
def grids(draw, paddings=PADDINGS):
    """Also seeds torch, so that each example has its own repeatable draws."""
    torch.manual_seed(draw(seeds))
    rows, columns = draw(st.integers(1, 13)), draw(st.integers(1, 9))
    padding = draw(st.sampled_from(paddings))
    longest = {"cp": rows, "rcp": rows * columns, "zp": rows - 1}[padding]
    return ot.Grid(rows, columns, padding, draw(st.integers(0, longest)))


@st.composite
def precoded(draw):
    grid = draw(grids(["rcp"]))
    mask = torch.rand(grid.num_cells) < draw(st.floats(0, 1))
    mask[draw(st.integers(0, grid.num_cells - 1))] = True
    mixing = draw(st.sampled_from(["identity", "dft", "learned", "systematic"]))
    precoder = perturbed(ot.NSLPPrecoder(grid, mask, mixing), 0.3)
    return ot.Link(grid, precoder=precoder), mask


@given(grids())
def test_the_transforms_are_unitary(grid):
    x = randn(2, *grid.shape)
    for image in (ot.ISFFT()(x), functional.inverse_zak(x), functional.dd_to_spectrum(x)):
        rows = image.flatten(1)
        assert_near(rows @ rows.mH, x.flatten(1) @ x.flatten(1).mH)
    assert_near(ot.Demodulator(grid)(ot.Modulator(grid)(x)), x)
    assert_near(ot.SFFT()(ot.Wigner(grid)(ot.Heisenberg(grid)(ot.ISFFT()(x)))), x)


@given(grids(), st.integers(-20, 20), st.integers(-20, 20))
def test_a_shift_in_one_domain_is_a_phase_ramp_in_the_other(grid, down, across):
    rows, columns = grid.shape
    x, m, n = randn(rows, columns), torch.arange(rows).double(), torch.arange(columns).double()
    ramp = torch.exp(2j * math.pi * (across * n[:, None] / columns - down * m / rows))
    assert_near(ot.ISFFT()(x.roll((down, across), (0, 1))), ramp * ot.ISFFT()(x))
    assert_near(ot.ISFFT()(x * ramp.T.conj()), ot.ISFFT()(x).roll((across, down), (0, 1)))


@given(grids(), kinds, st.booleans(), st.sampled_from(["otfs", "ofdm"]))
def test_the_operator_has_its_adjoint(grid, kind, shaped, waveform):
    pulses = {"transmit_pulse": randn(grid.num_delay), "receive_pulse": randn(grid.num_delay)}
    waveform = waveform if grid.padding == "cp" else "otfs"
    link = ot.Link(grid, waveform=waveform, **pulses if shaped else {})
    operator = link.operator(make_channel(kind, grid))
    assert_adjoint(operator.forward, operator.adjoint, randn(2, link.num_symbols))


@given(precoded(), kinds)
def test_any_mask_gives_nulls_and_an_adjoint(case, kind):
    link, mask = case
    waveform = link.transmit(torch.randint(2, (link.num_bits,)).double())
    assert (torch.fft.fft(waveform[link.grid.pad_length :]).abs() * ~mask).max() < 1e-10
    operator = link.operator(make_channel(kind, link.grid))
    assert_adjoint(operator.forward, operator.adjoint, randn(2, link.num_symbols))


DETECTORS = [
    ot.LMMSEDetector(),
    ot.LMMSEDetector(solver="cg", tolerance=1e-7),
    ot.EPDetector(3, solver="cg", tolerance=1e-7),
    ot.MPDetector(8),
    ot.MRCDetector(2),
    ot.OneTapDetector(),
]


@settings(max_examples=100)
@given(grids(), kinds, st.sampled_from(DETECTORS))
def test_a_frames_llrs_do_not_depend_on_its_neighbours(grid, kind, detector):
    link = ot.Link(grid, detector=detector, check_values=False)
    channel, noise_var = make_channel(kind, grid, 3), torch.tensor([0.2, 1e-3, 30]).double()
    sent = link.transmit(torch.randint(2, (3, link.num_bits)).double())
    received = ot.DDChannel(grid, check_values=False)(sent, channel, noise_var)
    first = [
        part[0] if part.ndim > 1 and name != "basis" else part
        for name, part in channel.tensors().items()
    ]
    alone = type(channel)(*first, *[] if isinstance(channel, ot.Paths) else [channel.first_lag])
    assert_near(link(received, channel, noise_var)[0], link(received[0], alone, 0.2), 1e-4)


@settings(max_examples=8)
@given(st.sampled_from(["cp", "zp"]), st.booleans(), st.booleans())
def test_dropping_finished_frames_changes_no_result(padding, with_pilot, use_mp):
    # Large enough that the solvers shrink the batch as its frames converge.
    grid, pilot = ot.Grid(32, 16, padding, 3), ot.EmbeddedPilot(3, 2) if with_pilot else None
    link = ot.Link(
        grid, detector=ot.MPDetector(8, edges=6) if use_mp else ot.EPDetector(2), pilot=pilot
    )
    _, received, paths, noise_var = send(link, ot.RandomPaths(3, 3, 2), 48, 16, torch.complex128)

    def llr(frames):
        chosen = ot.Paths(*(part[frames] for part in paths.tensors().values()))
        return link(received[frames], None if pilot else chosen, noise_var)

    assert_near(llr(slice(None))[-6:], llr(slice(-6, None)), 1e-6)
