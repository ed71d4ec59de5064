import pytest
import torch
from every_part import LINKS, MASK, MODEL, PARTS, PILOT, RCP, build
from explicit_sums import assert_near
from link_cases import send
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, Scenario

no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
every_device = pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=no_gpu)])
aten = torch.ops.aten


class Strict(TorchDispatchMode):
    """Fails where CUDA would fail, on mixed devices, or would wait, on a LAPACK error check."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {t.device.type for t in tensors if t.ndim or t.device.type != "cpu"}
        assert len(devices) <= 1 or func is aten.copy_.default, f"{func} mixes {devices}"
        assert func is not aten._linalg_check_errors.default, "the host waits for an error check"
        return func(*args, **kwargs or {})


class HostReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func in (aten._local_scalar_dense.default, aten.nonzero.default)
        return func(*args, **kwargs or {})


def test_the_strict_mode_catches_what_meta_misses():
    matrix = torch.eye(2, device="meta")
    with Strict(), pytest.raises(AssertionError, match="mixes"):
        matrix.gather(0, torch.zeros(2, 2, dtype=torch.long))
    with Strict(), pytest.raises(AssertionError, match="error check"):
        torch.linalg.inv(matrix)


@every_device
@pytest.mark.parametrize("name", PARTS)
def test_forward_and_backward_stay_on_the_device(name, device):
    module, inputs = build(name)
    expected = module(*inputs)
    module, inputs = module.to(device), [part.to(device) for part in inputs]
    leaves = [part.requires_grad_() for part in inputs if part.is_complex()]
    with Strict():
        output = module(*inputs)
        output.abs().sum().backward()
    assert (output.device.type, output.dtype) == (device, expected.dtype)
    assert output.shape == expected.shape
    assert all(leaf.grad.device.type == device for leaf in leaves)
    if device != "meta":
        assert_near(output.cpu(), expected, 1e-2 * expected.abs().max())


@every_device
@pytest.mark.parametrize("pilot", [None, PILOT])
@pytest.mark.parametrize(
    "model",
    [MODEL, ot.FadingChannel("TDL-D", 500, delay_spread=3e-7)],
    ids=["paths", "Rayleigh"],
)
def test_a_whole_training_step_stays_on_the_device(device, pilot, model):
    precoder = None if pilot else ot.NSLPPrecoder(RCP, MASK, "learned")
    detector = ot.NeuralDetector(2, solver="cg", cg_steps=2)
    link = ot.Link(RCP, ot.TrainableConstellation(4), detector, precoder, pilot)
    impairments = {"amplifier": ot.RappAmplifier(), "max_carrier_offset_hz": 9, "phase_noise_hz": 9}
    scenario = Scenario(RCP, model, pilot=pilot, **impairments)
    autoencoder = Autoencoder(link, scenario).to(device)
    optimizer = autoencoder.configure_optimizers()
    with Strict():
        frames = scenario.draw(2, link.num_bits, (5, 15), device=device)
        autoencoder.training_step(frames).backward()
    optimizer.step()
    assert {part.grad.device.type for part in link.parameters()} == {device}


@every_device
@pytest.mark.parametrize(
    "model",
    [
        ot.FixedPaths((0, 1.5), (0, 1)),
        ot.FadingChannel("TDL-D", 500, 4e9, 3e-7, "rays"),
        ot.FadingChannel("EVA", 500, fractional_delay=False, fractional_doppler=False),
    ],
)
def test_channels_and_noise_are_drawn_on_the_device(device, model):
    waveform = torch.zeros(2, RCP.num_samples, dtype=torch.complex64, device=device)
    with Strict():
        received = ot.DDChannel(RCP)(waveform, model.sample(RCP, 2, device=device), 0.1)
        assert ot.PhaseNoise(RCP, 10)(received).device.type == device


@pytest.mark.parametrize("name", ["LMMSE cg", "MP"])
def test_the_inner_loop_reads_only_its_convergence_count(name):
    def reads(steps):
        link = LINKS[name]()
        link.check_values = False
        link.detector = (
            ot.MPDetector(steps)
            if name == "MP"
            else ot.LMMSEDetector(solver="cg", tolerance=0, cg_steps=steps)
        )
        _, *received = send(link, MODEL, 4, -10)
        with HostReads() as mode:
            link(*received)
        return mode.count

    assert reads(1) <= 2
    assert reads(6) - reads(1) <= 5
