"""Users' waveforms, pilots, estimators, distortion models and layered detectors."""

import dataclasses
import pickle
from pathlib import Path

import own_blocks
import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from link_cases import errors, make_channel, predicted_errors, send
from own_blocks import Chirps, Cubic, Layered, Overlaid, ScaledPrior
from run_cases import counts, recipe, scenario

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch.experiments import (
    Autoencoder,
    Scenario,
    benchmark,
    load_recipe,
    load_results,
    train,
)

GRID = ot.Grid(16, 8, "cp", 2)
PATHS = ot.RandomPaths(3, 2, 1)


class Wrapped(ot.Waveform):
    """OTFS through the public hooks alone."""

    def modulate(self, cells, grid):
        return ot.OTFS().modulate(cells, grid)

    def demodulate(self, body, grid):
        return ot.OTFS().demodulate(body, grid)

    def usable_cells(self, grid):
        return ot.OTFS().usable_cells(grid)

    def couplings(self, *arguments):
        return ot.OTFS().couplings(*arguments)


@torch.no_grad()
def test_a_waveform_with_its_own_prefix_is_one_operator():
    grid = ot.Grid(8, 4, "rcp", 2)
    link, paths = ot.Link(grid, waveform=Chirps()), make_channel("whole", grid)
    bits = torch.randint(2, (2, link.num_bits)).double()
    sent, operator = link.transmit(bits), link.operator(paths)
    assert_near(sent[:, :2], sent[:, -2:] * torch.tensor(0.3j).exp(), 1e-6)
    received = link.waveform.demodulate(ot.DDChannel(grid)(sent, paths)[:, 2:], grid)
    assert_near(operator(link.constellation(bits)), received)
    assert_adjoint(operator.forward, operator.adjoint, randn(2, 32))
    psd = spectrum.exact_psd(link)
    assert psd.density.mean() * grid.sample_rate == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("kind", [ot.LMMSEDetector, ot.EPDetector])
def test_detectors_need_not_know_a_waveform(kind):
    grid = ot.Grid(16, 12, "rcp", 2)
    quick, exact = (
        ot.Link(grid, ot.QAM(16), kind(solver=solver), waveform=Chirps())
        for solver in ("cg", "dense")
    )
    bits, *received = send(quick, PATHS, 32, 14)
    with torch.no_grad():
        llr, best = quick(*received), errors(exact(*received), bits)
    assert errors(llr, bits) < 1.15 * best
    assert 0.7 < errors(llr, bits) / predicted_errors(llr) < 1.4


@pytest.mark.parametrize("padding", ["cp", "zp"])
def test_a_waveform_may_offer_couplings(padding):
    grid = ot.Grid(16, 8, padding, 2)
    ours, users = (
        ot.Link(grid, detector=ot.MPDetector(5), waveform=w) for w in ("otfs", Wrapped())
    )
    _, *received = send(ours, PATHS, 4, 10, torch.complex128)
    assert_near(users(*received), ours(*received), 1e-8)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (ot.MPDetector(), "Chirps defines no couplings"),
        (ot.MRCDetector(), "needs OTFS"),
        (ot.OneTapDetector(), "waveform or precoder spreads"),
        (ot.CNNDetector(channels=1, blocks=1), "needs OTFS"),
    ],
)
def test_a_detector_that_needs_more_of_a_waveform_says_so(detector, message):
    link = ot.Link(GRID, detector=detector, waveform=Chirps())
    with pytest.raises(ValueError, match=message):
        link(*send(link, PATHS, 1, 10)[1:])


def changed(**methods):
    return type("Mine", (Wrapped,), methods)()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"waveform": changed(modulate=lambda _, x, grid: x.flatten(-2))}, "must be unitary"),
        ({"waveform": changed(modulate=lambda _, x, grid: x)}, r"must give shape \[..., 128\]"),
        ({"waveform": changed(cell_shape=lambda _, grid: (4, 4))}, "product M·N"),
        ({"waveform": changed(add_prefix_adjoint=lambda _, s, grid: s[..., :128])}, "the adjoint"),
        ({"waveform": type("OTFS", (Wrapped,), {})()}, "rename OTFS"),
        ({"waveform": Wrapped}, "must be an instance"),
        ({"waveform": type("Mine", (ot.OTFS,), {})()}, "subclass Waveform"),
        ({"waveform": Chirps(), "pilot": ot.EmbeddedPilot(2, 1)}, "needs waveform='otfs'"),
        (
            {"waveform": Chirps(), "precoder": ot.SubcarrierPrecoder(GRID, torch.arange(16) < 9)},
            "needs waveform='otfs'",
        ),
        ({"waveform": Chirps(), "grid": ot.Grid(16, 8, "zp", 2)}, "must define usable_cells"),
    ],
)
def test_a_waveform_that_cannot_work_is_refused(parts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ot.Link(**{"grid": GRID, **parts})


def test_one_waveform_serves_two_grids_and_keeps_its_measurements_out_of_pickles():
    waveform = changed(
        modulate=lambda _, cells, grid: cells.flatten(-2),
        demodulate=lambda _, body, grid: body.unflatten(-1, grid.shape),
    )
    for shape in [(32, 8), (16, 16)]:
        link = ot.Link(ot.Grid(*shape, "cp", 2), detector=ot.LMMSEDetector(), waveform=waveform)
        bits, *received = send(link, PATHS, 2, 25)
        assert errors(link(*received), bits) < 10
    link = ot.Link(ot.Grid(32, 8, "cp", 2), detector=ot.LMMSEDetector(), waveform=Chirps())
    size = len(pickle.dumps(link))
    link(*send(link, PATHS, 1, 25)[1:])
    assert len(pickle.dumps(link)) < size + 100


def test_a_built_in_waveform_is_kept_as_its_name():
    assert ot.Link(GRID, waveform=ot.OFDM()).waveform == "ofdm"


def test_the_fixed_pilots_stay_plain_values():
    pilot = ot.EmbeddedPilot(2, 1)
    assert isinstance(pilot, ot.Pilot)
    assert dataclasses.replace(pilot, max_delay=3) == ot.EmbeddedPilot(3, 1) != pilot
    assert len({pilot, ot.EmbeddedPilot(2, 1), ot.ScatteredPilot(2, 1)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        pilot.max_delay = 3
    model = torch.nn.Module()
    model.pilot = pilot
    assert list(model.eval().modules()) == [model]


@dataclasses.dataclass(frozen=True)
class MiddleRows(ot.Pilot):
    level: float = 6

    def pattern(self, grid, waveform="otfs"):
        values, reserved = torch.zeros(grid.shape), torch.zeros(grid.shape, dtype=torch.bool)
        values[8, 0], reserved[6:11] = self.level, True
        return values, reserved


def test_data_on_both_sides_of_a_pilot_is_detected_as_the_dense_solver_does():
    quick, exact = (
        ot.Link(GRID, None, ot.EPDetector(solver=solver), pilot=MiddleRows(2, 1)).eval()
        for solver in ("cg", "dense")
    )
    bits, *received = send(quick, PATHS, 32, 8)
    assert errors(quick(*received), bits) < 1.15 * errors(exact(*received), bits)


def test_weights_in_a_frozen_pilot_are_refused():
    boosted, rows = type("Boosted", (ot.EmbeddedPilot,), {})(2, 1), MiddleRows(2, 1)
    boosted.gain = torch.nn.Parameter(torch.ones(()))
    rows.register_parameter("gain", boosted.gain)
    for pilot in (boosted, rows):
        with pytest.raises(TypeError, match="neither train nor be saved"):
            ot.Link(GRID, pilot=pilot)


def test_a_link_sends_the_pilot_that_it_holds_now():
    link, bits = ot.Link(GRID, pilot=Overlaid(GRID)), torch.zeros(256)
    link.pilot = Overlaid(GRID, power=0.1)
    link.pilot.max_delay = 2
    assert torch.equal(link.transmit(bits), ot.Link(GRID, pilot=link.pilot).transmit(bits))


def test_a_pilot_gets_its_gradient_behind_the_refiner_as_behind_the_estimator():
    gradients = []
    for steps in [(), (0,)]:
        link = ot.Link(
            GRID, None, ot.NeuralDetector(2, refine_channel_at=steps), None, Overlaid(GRID)
        )
        paths = PATHS.sample(GRID, 8, generator=torch.Generator().manual_seed(0))
        bits = send(link, PATHS, 8, 10)[0]
        llr = link.receive(ot.DDChannel(GRID)(link.transmit(bits), paths), None, 0.1)
        torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
        gradients.append(link.pilot.values.grad.flatten())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.9


class Tupled(ScaledPrior):
    def forward(self, reception, data=None):
        return tuple(vars(super().forward(reception)).values())


class BySample(ot.Distortion):
    def forward(self, mean, variance):
        return None, mean.abs()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"estimator": Tupled()}, "Tupled must return a ChannelEstimate"),
        ({"detector": ot.EPDetector(distortion=BySample())}, r"BySample .* shape \[2, 1\]"),
    ],
)
def test_a_result_of_the_wrong_form_is_named(parts, message):
    link = ot.Link(GRID, pilot=ot.EmbeddedPilot(2, 1), **parts)
    with pytest.raises(ValueError, match=message):
        link.receive(send(link, PATHS, 2, 10)[1])


def test_the_steps_of_ep_may_leave_values_for_each_symbol():
    class BySymbol(ot.EPLoop):
        def equalize(self, state):
            super().equalize(state)
            state.evidence = state.evidence.scaled(torch.ones_like(state.evidence.estimate.real))

        def pass_on(self, state):
            super().pass_on(state)
            state.variance = state.equalizer.spread(state.variance)

    grid = ot.Grid(32, 8, "cp", 2)
    _, *received = send(ot.Link(grid), PATHS, 2, 6, torch.complex128)
    expected = ot.Link(grid, detector=ot.EPDetector(3))(*received)
    assert_near(ot.Link(grid, detector=BySymbol(3))(*received), expected, 1e-6)


def test_a_pilot_of_zeros_is_named():
    link = ot.Link(GRID, pilot=MiddleRows(2, 1, level=0))
    with pytest.raises(ValueError, match="MiddleRows.pattern gives only zeros"):
        link.receive(link.transmit(torch.zeros(link.num_bits)))


@torch.no_grad()
def test_a_pilot_over_the_data_estimates_the_channel_and_the_data_helps():
    grid = ot.Grid(32, 16, "cp", 2)
    links = [ot.Link(grid, pilot=Overlaid(grid), estimator=ot.LMMSEEstimator(n)) for n in (0, 3)]
    assert links[0].num_symbols == grid.num_cells
    bits, received, _, noise_var = send(links[0], PATHS, 8, 16)
    alone, aided = (errors(link.receive(received, None, noise_var), bits) for link in links)
    assert aided < alone < 0.03 * bits.numel()


def own(name):
    return f"{own_blocks.__file__}:{name}"


def every_block(grid):
    return {
        "waveform": Chirps(),
        "pilot": Overlaid(grid),
        "estimator": ScaledPrior(),
        "detector": ot.EPDetector(2, distortion=Cubic()),
    }


def test_gradients_reach_every_block_and_match_finite_differences():
    grid = ot.Grid(6, 4, "rcp", 2)
    link = ot.Link(grid, **every_block(grid), check_values=False).double()
    paths, noise = make_channel("whole", grid), randn(2, grid.num_samples)
    bits = torch.randint(2, (2, link.num_bits)).double()

    def loss():
        received = ot.DDChannel(grid)(link.transmit(bits), paths, 0.1, noise=noise)
        return link.receive(received, None, 0.1).tanh().mul(bits).sum()

    loss().backward()
    assert len(list(link.parameters())) == 4
    for name, weight in link.named_parameters():
        direction = 1e-6 * torch.randn_like(weight)
        with torch.no_grad():
            ends = [(weight.add_(step * direction), loss())[1] for step in (1, -2)]
            weight.add_(direction)
        slope = float((weight.grad * direction).sum())
        assert abs(slope) > 1e-9, name
        assert float(ends[0] - ends[1]) / 2 == pytest.approx(slope, rel=1e-3), name


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.filterwarnings("ignore")
def test_every_block_trains_from_a_recipe_and_its_run_repeats():
    link = {
        "waveform": own("Chirps"),
        "pilot": own("Overlaid"),
        "estimator": own("ScaledPrior"),
        "detector": {"type": "ep", "iterations": 2, "distortion": own("Cubic")},
    }
    train({**recipe({"trainer.max_steps": 3}), "link": link}, out="run")
    grid = ot.Grid(4, 4, "rcp", 2)
    with pytest.raises(ValueError, match=r"Overlaid.*load_model\(path, pilot=...\)"):
        ot.load_model("run", **{k: v for k, v in every_block(grid).items() if k != "pilot"})
    loaded, fresh = ot.load_model("run", **every_block(grid)), ot.Link(grid, **every_block(grid))
    for name, weight in fresh.state_dict().items():
        assert not torch.equal(loaded.state_dict()[name], weight), name
    first = benchmark(scenario(), {"mine": loaded}, out="first")
    assert counts(benchmark(scenario(), {"mine": {"model": "run", **link}})) == counts(first)
    assert Path("first/system-1.safetensors").exists()
    assert counts(benchmark("first")) == counts(first)


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.filterwarnings("ignore")
def test_training_a_scenarios_pilot_leaves_the_rivals_theirs():
    tiny = load_recipe(recipe({"trainer.max_steps": 3}))
    pilot = Overlaid(tiny.scenario.grid)
    where = dataclasses.replace(tiny.scenario, pilot=pilot)
    alone = counts(benchmark(where))
    trained = counts(load_results(train(dataclasses.replace(tiny, scenario=where), out="run")))
    assert all(trained[key][:3] == alone[key][:3] for key in alone)
    assert not torch.equal(
        ot.load_model("run", pilot=Overlaid(where.grid)).pilot.values, pilot.values
    )


def test_a_link_gives_the_last_layer_or_all_of_them():
    link = ot.Link(GRID, detector=Layered())
    _, received, paths, noise_var = send(link, PATHS, 4, 10)
    layers = link.receive(received, paths, noise_var, all_layers=True)
    assert layers.shape == (2, 4, link.num_bits)
    assert torch.equal(link(received, paths, noise_var), layers[1])
    assert torch.equal(link(received, paths, noise_var, all_layers=True), layers)
    assert not torch.equal(*layers)
    assert len(ot.Link(GRID).receive(received, paths, noise_var, all_layers=True)) == 1


def test_training_supervises_every_layer():
    autoencoder = Autoencoder(ot.Link(GRID, detector=Layered()), Scenario(GRID, PATHS))
    frames = autoencoder.scenario.draw(4, autoencoder.link.num_bits, 6)
    loss = autoencoder.training_step(frames)
    layers = autoencoder(frames, all_layers=True)
    bits = frames.bits.float().expand_as(layers)
    expected = (
        torch.nn.functional.binary_cross_entropy_with_logits(layers, bits) / torch.tensor(2).log()
    )
    assert_near(loss, expected, 1e-5)
    loss.backward()
    assert autoencoder.link.detector.scales.grad.all()


def test_each_of_the_neural_detectors_layers_is_ep_of_that_length():
    link = ot.Link(GRID, detector=ot.NeuralDetector(3, layer_llrs=True))
    _, *received = send(link, PATHS, 2, 8, torch.complex128)
    layers = link.receive(*received, all_layers=True)
    for count, layer in zip((1, 2, 3), layers, strict=True):
        assert_near(layer, ot.Link(GRID, detector=ot.EPDetector(count))(*received), 1e-6)
    assert len(link.eval().receive(*received, all_layers=True)) == 1
    ot.save_model(link, "layers.safetensors")
    assert ot.load_model("layers.safetensors").detector.layer_llrs


def test_subclasses_that_know_no_layers_still_train():
    class Doubled(ot.Link):
        def receive(self, received, channel=None, noise_var=None):
            return 2 * super().receive(received, channel, noise_var)

    class Halved(Autoencoder):
        def forward(self, frames):
            return super().forward(frames) / 2

    where, detector = Scenario(GRID, PATHS), ot.NeuralDetector(1)
    frames = where.draw(2, 256, 6)
    plain = Autoencoder(ot.Link(GRID, detector=detector), where).training_step(frames)
    assert Autoencoder(Doubled(GRID, detector=detector), where).training_step(frames) != plain
    assert Halved(Doubled(GRID, detector=detector), where).training_step(frames) == plain


def test_a_detector_may_still_extend_the_method_of_the_first_release():
    class Doubling:
        def _detect(self, *arguments):
            return 2 * super()._detect(*arguments)

    class Doubled(Doubling, ot.EPDetector):
        pass

    class Restored(Doubled):
        def _detect(self, *arguments):
            return super()._detect(*arguments) / 2

    _, *received = send(ot.Link(GRID), PATHS, 2, 8)
    assert torch.equal(ot.Link(GRID, detector=Doubled())(*received), 2 * ot.Link(GRID)(*received))
    assert torch.equal(ot.Link(GRID, detector=Restored())(*received), ot.Link(GRID)(*received))
