import copy
import pickle

import pytest
import torch
from every_part import CP, LAYERS, LINKS, MASK, MODEL, PARTS, RCP, Apply, build
from explicit_sums import assert_near
from link_cases import errors, send

import otfs_torch as ot
from otfs_torch.linear import preconditioner

every_part = pytest.mark.parametrize("name", PARTS)
# Tracing is slow, so each detector is compiled once.
COMPILED = ["LMMSE blocks", "EP", "MP", "MRC", "one-tap", "ML", "neural", "CNN", "threshold"]
COMPILED += ["a user's blocks", "neural estimator", "adaptive neural"]


@pytest.fixture
def _same_preconditioner(monkeypatch):
    """Tracers cannot fit its block length to the channel, and two steps have not converged."""
    monkeypatch.setattr(preconditioner, "block_length", lambda operator: operator.grid.num_delay)


def assert_same(actual, expected, share=1e-3):
    assert actual.dtype == expected.dtype
    assert_near(actual, expected, share * expected.abs().max())


def doubled(tensor):
    if tensor.is_complex():
        return tensor.cdouble()
    return tensor.double() if tensor.is_floating_point() else tensor


@every_part
def test_double_precision(name):
    module, inputs = build(name)
    single = module(*inputs)
    assert_same(module.to(torch.float64)(*map(doubled, inputs)), doubled(single))


@every_part
def test_the_input_decides_the_precision(name):
    module, inputs = build(name)
    assert module(*map(doubled, inputs)).dtype in (torch.float64, torch.complex128)


@every_part
def test_bf16_autocast_touches_only_the_networks(name):
    module, inputs = build(name)
    leaves = [part.requires_grad_() for part in inputs if part.is_complex()]
    expected = module(*inputs)
    with torch.autocast("cpu", torch.bfloat16):
        output = module(*inputs)
    output.abs().sum().backward()
    assert_same(output, expected, 0.05 if "neural" in name or "CNN" in name else 1e-5)
    assert all(leaf.grad.isfinite().all() for leaf in leaves)


def test_a_linear_layer_feeding_the_isfft_trains_under_bf16():
    layer, features = torch.nn.Linear(8, 24), torch.randn(32, 8)
    target = ot.ISFFT()(torch.view_as_complex((features @ torch.randn(8, 24)).view(32, 4, 3, 2)))
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(60):
        with torch.autocast("cpu", torch.bfloat16):
            dd = torch.view_as_complex(layer(features).view(32, 4, 3, 2))
            loss = (ot.ISFFT()(dd) - target).abs().square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 100


@every_part
@pytest.mark.usefixtures("_same_preconditioner")
def test_vmap(name):
    module, inputs = build(name)
    if "low-rank" in name:
        inputs[-1] = inputs[-1][:1].repeat(3, 1, 1)
    assert_same(torch.vmap(module)(*inputs), module(*inputs))


@every_part
def test_copies_and_state_dicts(name):
    module, inputs = build(name)
    expected = module(*inputs)
    assert torch.equal(copy.deepcopy(module)(*inputs), expected)
    assert not any(value.is_complex() for value in module.state_dict().values())
    fresh, _ = build(name)
    fresh.load_state_dict(module.state_dict())
    assert torch.equal(fresh(*inputs), expected)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_can_be_sent_to_another_process(name):
    link = LINKS[name]()
    assert repr(pickle.loads(pickle.dumps(link))) == repr(link)


@pytest.mark.parametrize("name", [*LAYERS, *(f"link: {name}" for name in COMPILED)])
@pytest.mark.usefixtures("_same_preconditioner")
def test_compile_gives_one_graph(name):
    torch.compiler.reset()
    module, inputs = build(name)
    leaves = [part.requires_grad_() for part in inputs if part.is_complex()]
    backend = "aot_eager" if name in LAYERS else "eager"
    found, expected = (
        torch.compile(module, fullgraph=True, backend=backend)(*inputs),
        module(*inputs),
    )
    assert_same(found, expected)
    gradients = [torch.autograd.grad(out.abs().sum(), leaves[0])[0] for out in (found, expected)]
    assert gradients[0].isfinite().all()
    if name in LAYERS:
        assert_same(*gradients)


@pytest.mark.usefixtures("_same_preconditioner")
def test_export_of_a_transmitter_and_a_receiver():
    precoder = ot.NSLPPrecoder(RCP, MASK, "learned")
    detector = ot.NeuralDetector(1, solver="cg", cg_steps=1)
    link = ot.Link(RCP, ot.TrainableConstellation(4), detector, precoder).eval()
    transmitter = Apply(link, lambda link, bits: link.transmit(bits))
    receiver = Apply(link, lambda link, r, noise_var, *paths: link(r, ot.Paths(*paths), noise_var))

    def inputs(frames):
        bits, received, paths, noise_var = send(link, MODEL, 2 * frames, 10)
        tensors = [bits, received, torch.full((2 * frames,), noise_var), *paths.tensors().values()]
        return [
            tuple(part.clone() for part in half)
            for half in zip(*(t.chunk(2) for t in tensors), strict=True)
        ]

    example, other = inputs(3)
    for module, used in [(transmitter, slice(1)), (receiver, slice(1, None))]:
        program = torch.export.export(module, example[used])
        assert_same(program.module()(*other[used]), module(*other[used]))


@pytest.mark.parametrize("padding", ["cp", "rcp"])
def test_the_fixed_steps_under_a_tracer_are_enough_at_20_db(padding):
    link = ot.Link(ot.Grid(32, 16, padding, 6), ot.QAM(16), ot.LMMSEDetector())
    bits, received, paths, noise_var = send(link, ot.RandomPaths(4, 6, 3), 16, 20)
    traced = torch.vmap(lambda r, *parts: link(r, ot.Paths(*parts), noise_var))
    found = errors(traced(received, *paths.tensors().values()), bits)
    assert found <= 1.05 * errors(link(received, paths, noise_var), bits)


def test_per_frame_gradients_with_torch_func():
    link = ot.Link(CP, detector=ot.LMMSEDetector(solver="cg", tolerance=1e-6, cg_steps=40))
    _, received, paths, noise_var = send(link, MODEL, 3, 5, torch.complex128)

    def loss(gain, received, delay, doppler):
        return link(received, ot.Paths(gain, delay, doppler), noise_var).square().sum()

    inputs = paths.gain.requires_grad_(), received, paths.delay, paths.doppler
    expected = torch.autograd.grad(loss(*inputs), paths.gain)[0]
    assert_same(torch.vmap(torch.func.grad(loss))(*inputs), expected)
