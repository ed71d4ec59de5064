import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from precoder_cases import PRECODERS, build, counted_errors, images
from torch.func import functional_call

import otfs_torch as ot
from otfs_torch import functional, spectrum
from otfs_torch.experiments import load_scenario

every_precoder = pytest.mark.parametrize("name", PRECODERS)


@every_precoder
def test_adjoint(name):
    precoder = build(name)
    assert_adjoint(precoder, precoder.adjoint, randn(2, 3, precoder.num_symbols))


@every_precoder
def test_the_trace_is_the_number_of_symbols(name):
    precoder = build(name)
    assert images(precoder).abs().square().sum() == pytest.approx(precoder.num_symbols, abs=1e-9)


@every_precoder
def test_a_link_sends_the_precoders_grid(name):
    precoder = build(name)
    link = ot.Link(precoder.grid, precoder=precoder)
    bits = torch.randint(2, (2, link.num_bits)).double()
    flat = ot.Paths(torch.ones(1, dtype=torch.complex128), torch.tensor([0]), torch.zeros(1))
    expected = functional.modulate(precoder(link.constellation(bits)), link.grid)
    assert_near(link.transmit(bits, flat), expected)


@every_precoder
def test_nulls_and_power_hold_in_float32_at_every_training_step(name):
    precoder = PRECODERS[name]()
    weights = list(precoder.parameters())
    optimizer = torch.optim.Adam(weights, 0.1) if weights else None
    for _ in range(10 if weights else 1):
        dd = precoder(torch.eye(precoder.num_symbols, dtype=torch.complex64))
        waveform = functional.modulate(dd, precoder.grid)
        assert waveform.dtype == torch.complex64
        assert spectrum.null_depth_db(waveform, precoder.grid, precoder.mask) < -110
        assert dd.detach().abs().square().sum() == pytest.approx(precoder.num_symbols, rel=1e-5)
        if optimizer:
            optimizer.zero_grad()
            (dd[:, 0].abs() ** 2).sum().backward()
            assert all(weight.grad.isfinite().all() for weight in weights)
            optimizer.step()


@pytest.mark.parametrize("name", [name for name in PRECODERS if "few" not in name])
def test_gradcheck(name):
    precoder = build(name).double()
    named = dict(precoder.named_parameters())

    def call(symbols, *weights):
        return functional_call(precoder, dict(zip(named, weights, strict=True)), symbols)

    symbols = randn(precoder.num_symbols).requires_grad_()
    assert torch.autograd.gradcheck(call, (symbols, *named.values()), fast_mode=True)


@every_precoder
def test_a_saved_link_sends_the_same_waveform(name, tmp_path):
    precoder = build(name)
    ot.save_model(ot.Link(precoder.grid, precoder=precoder), tmp_path)
    assert_near(images(ot.load_model(tmp_path).precoder), images(precoder), 1e-12)


@every_precoder
def test_meta_vmap_and_an_empty_batch(name):
    precoder = build(name)
    symbols = randn(3, precoder.num_symbols)
    assert_near(torch.vmap(precoder)(symbols), precoder(symbols))
    assert precoder.adjoint(precoder(symbols[:0])).shape == (0, precoder.num_symbols)
    on_meta = precoder.to("meta")
    assert on_meta.adjoint(on_meta(symbols.to("meta"))).shape == symbols.shape


@pytest.mark.parametrize("name", ["dft, ragged", "spread, trainable"])
def test_compile_and_export(name):
    precoder = build(name)
    symbols = randn(3, precoder.num_symbols)
    compiled = torch.compile(precoder, fullgraph=True, backend="eager")
    assert_near(compiled(symbols), precoder(symbols))
    assert_near(torch.export.export(precoder, (symbols,)).module()(symbols), precoder(symbols))


@every_precoder
def test_wrong_shapes_are_refused(name):
    precoder = build(name)
    with pytest.raises(ValueError, match="symbols must have shape"):
        precoder(randn(precoder.num_symbols + 1))
    with pytest.raises(ValueError, match="dd must have shape"):
        precoder.adjoint(randn(5, 7))


def scrambled(grid, mask, **options):
    precoder = ot.NSLPPrecoder(grid, mask, "learned", **options)
    torch.nn.init.normal_(precoder.weights)
    return precoder


FULL_SIZE = {
    "identity": ot.NSLPPrecoder,
    "dft": lambda grid, mask: ot.NSLPPrecoder(grid, mask, "dft"),
    "dft, fewer": lambda grid, mask: ot.NSLPPrecoder(grid, mask, "dft", int(0.9 * mask.sum())),
    "learned": scrambled,
    "learned, free": lambda grid, mask: scrambled(grid, mask, orthonormal=False),
    "systematic": lambda grid, mask: ot.NSLPPrecoder(grid, mask, "systematic"),
    "spread": lambda grid, mask: ot.SpreadPrecoder(grid, mask, taper_db=6, reserved=6),
    "water-filling": lambda grid, mask: ot.WaterFillingPrecoder(grid, mask, 10),
    "water-filling, spread": lambda g, mask: ot.WaterFillingPrecoder(g, mask, 10, "mse", True),
}


@pytest.mark.parametrize("name", FULL_SIZE)
@pytest.mark.parametrize("detector", [ot.LMMSEDetector, ot.EPDetector])
@pytest.mark.parametrize(("scenario", "frames"), [("notch-32x16", 40), ("lte-mask", 16)])
def test_llrs_are_calibrated(name, detector, scenario, frames):
    scenario = load_scenario(scenario)
    precoder = FULL_SIZE[name](scenario.grid, scenario.mask.bins(scenario.grid))
    link = ot.Link(scenario.grid, detector=detector(), precoder=precoder)
    actual, predicted = counted_errors(link, scenario, frames, 10)
    assert 0.6 < actual / predicted < 1.6


@pytest.mark.parametrize("name", ["dft, band", "spread, fixed", "water-filling", "subcarriers"])
def test_the_neural_detector_works_behind_it(name):
    precoder = build(name)
    link = ot.Link(precoder.grid, detector=ot.NeuralDetector(2, solver="cg"), precoder=precoder)
    paths = ot.Paths(torch.tensor([1, 0.3j]), torch.tensor([0, 2]), torch.tensor([0, 0.5]))
    bits = torch.randint(2, (4, link.num_bits))
    received = ot.DDChannel(link.grid)(link.transmit(bits, paths), paths, 1e-3)
    assert ((link.receive(received, paths, 1e-3) > 0) == bits).all()
