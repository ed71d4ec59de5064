"""Where the kernels run, and how they are compiled and cached."""

import importlib
import os
import pkgutil
import subprocess
import sys

import pytest
import torch
from antenna_cases import send_streams
from kernel_cases import KernelLog
from link_cases import send
from torch._dynamo.backends.common import aot_autograd
from torch.utils._python_dispatch import TorchDispatchMode

import otfs_torch as ot
from otfs_torch import experiments
from otfs_torch.kernels import cpu
from otfs_torch.kernels.operators import VECTOR_BYTES

FIRST_CALL = """
import sys, torch, otfs_torch as ot
assert "numba" not in sys.modules
print(float(ot.QAM(4).demap(torch.ones(1) + 0j, 1.0)[0]))
from otfs_torch.kernels.operators import _compiled
print(len(_compiled("posteriors.posterior_llrs", torch.float32).dispatcher.stats.cache_hits))
"""

AT_WIDTH = """
import sys, torch, otfs_torch as ot
from otfs_torch.kernels import operators
operators.VECTOR_BYTES = int(sys.argv[1])
received, *parts = torch.load(sys.argv[2])
found = {}
for solver in ("banded", "cg"):
    link = ot.Link(ot.Grid(16, 9, "cp", 2), ot.QAM(16), ot.EPDetector(3, solver=solver))
    found[solver] = link.receive(received, ot.Paths(*parts), 0.05)
torch.save(found, sys.argv[2])
"""


class Receiver(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.link = ot.Link(
            ot.Grid(16, 9, "cp", 1), ot.QAM(16), ot.EPDetector(2), check_values=False
        )

    def forward(self, received, taps):
        return self.link.receive(received, ot.Taps(taps), 0.1)


def _inputs():
    return [torch.randn(2, 153, *lags, dtype=torch.complex64) for lags in ((), (2,))]


def test_a_kernel_is_compiled_on_its_first_call_and_then_read_from_the_cache(tmp_path):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    for hits in (0, 1):
        printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=env).split()
        assert (float(printed[0]), int(printed[1])) == (pytest.approx(-(8**0.5)), hits)
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    damaged = subprocess.run([sys.executable, "-c", FIRST_CALL], env=env, capture_output=True)
    assert damaged.stdout.split() == [printed[0], b"0"]
    assert f"delete the .nbi files in {tmp_path}".encode() in damaged.stderr


def test_no_two_compiled_functions_share_a_name():
    """Kernels that different processes have cached find each other's functions by name."""
    names = (f"{cpu.__name__}.{module.name}" for module in pkgutil.iter_modules(cpu.__path__))
    values = (value for name in names for value in vars(importlib.import_module(name)).values())
    functions = {value.py_func for value in values if hasattr(value, "py_func")}
    assert len({(each.__module__, each.__qualname__) for each in functions}) == len(functions) > 20


def test_the_vectors_of_another_processor_give_the_same_llrs(tmp_path):
    torch.manual_seed(0)
    link, file = ot.Link(ot.Grid(16, 9, "cp", 2), ot.QAM(16)), tmp_path / "frames.pt"
    paths = ot.RandomPaths(3, 2, 1).sample(link.grid, 19)
    sent = link.transmit(torch.randint(2, (19, link.num_bits)))
    received = ot.DDChannel(link.grid)(sent, paths, 0.05)
    torch.save([received, paths.gain, paths.delay, paths.doppler], file)
    other = 32 if VECTOR_BYTES == 64 else 64
    subprocess.run([sys.executable, "-c", AT_WIDTH, str(other), file], check=True)
    for solver in ("banded", "cg"):
        link.detector = ot.EPDetector(3, solver=solver)
        ours, theirs = link.receive(received, paths, 0.05), torch.load(file)[solver]
        assert ((ours - theirs).abs() / (1 + ours.abs())).max() < 1e-4


def test_plain_pytorch_runs_where_numba_is_switched_off(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with KernelLog() as log:
        Receiver()(*_inputs())
    assert not log.names


def test_the_channel_does_not_keep_the_callers_waveform():
    grid, gain = ot.Grid(8, 4, "cp", 2), torch.ones(1, requires_grad=True)
    waveform = torch.ones(2, 40) + 0j
    received = ot.DDChannel(grid)(waveform, ot.Paths(gain, torch.tensor([0]), torch.tensor([0])))
    waveform.zero_()
    assert torch.autograd.grad(received.real.sum(), gain)[0] == 80


def test_a_certain_symbol_passes_no_gradient():
    symbols = torch.randn(50, dtype=torch.complex64, requires_grad=True)
    ot.QAM(16).denoise(symbols, 0.0)[0].real.sum().backward()
    assert not symbols.grad.any()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_the_fused_iterations_backward_pass_can_be_batched():
    link = ot.Link(ot.Grid(8, 4, "cp", 2), detector=ot.LMMSEDetector(solver="cg"))
    _, received, paths, noise_var = send(link, ot.RandomPaths(2, 2, 1), 2, 10)
    llr = link.receive(received.requires_grad_(), paths, noise_var)

    def row(weights):
        return torch.autograd.grad(llr, received, weights, retain_graph=True)[0]

    weights = torch.randn(3, *llr.shape)
    assert torch.allclose(torch.vmap(row)(weights), torch.stack(list(map(row, weights))), atol=1e-3)


@pytest.mark.parametrize("solver", ["cg", "blocks", "dense"])
def test_a_second_derivative_is_refused_where_it_would_be_wrong(solver):
    link = ot.Link(ot.Grid(8, 4, "cp", 2), detector=ot.LMMSEDetector(solver=solver))
    _, received, paths, _ = send(link, ot.RandomPaths(2, 2, 1), 2, 10)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        torch.autograd.functional.hessian(
            lambda noise_var: link.receive(received, paths, noise_var).sum(), torch.tensor(0.1)
        )


def test_the_main_jobs_training_step_runs_on_the_kernels():
    recipe = experiments.load_recipe("blind-32x16", {"training.batch_size": 2})
    model = experiments.Autoencoder(
        ot.load_model("blind-32x16"), recipe.scenario, **recipe.training
    )
    with KernelLog() as log:
        model.training_step(next(iter(model.train_dataloader()))).backward()
    assert {"conjugate_gradients", "apply_taps", "posterior_moments_backward"} <= log.names


def test_a_compiled_graph_calls_the_kernels_in_both_passes():
    def run(receiver):
        torch.manual_seed(0)
        inputs = [part.requires_grad_() for part in _inputs()]
        llr = receiver(*inputs)
        return llr, *torch.autograd.grad(llr.tanh().sum(), inputs)

    graphs = []

    def keep(graph, _):
        graphs.append(graph.code)
        return graph

    backend = aot_autograd(fw_compiler=keep)
    compiled = run(torch.compile(Receiver(), backend=backend, fullgraph=True))
    assert "otfs_torch.banded_lmmse." in graphs[0]
    assert "otfs_torch.banded_lmmse_backward" in graphs[1]
    for ours, eager in zip(compiled, run(Receiver()), strict=True):
        assert (ours - eager).abs().max() < 1e-4 * eager.abs().max()


def test_an_exported_program_holds_no_kernel():
    receiver, inputs = Receiver(), _inputs()
    program = torch.export.export(receiver, tuple(inputs))
    assert "ops.otfs_torch" not in program.graph_module.code
    expected = receiver(*inputs)
    assert (program.module()(*inputs) - expected).abs().max() < 1e-4 * expected.abs().max()


def test_every_operator_keeps_its_schema_and_has_the_shapes_of_its_meta_kernel():
    calls = {}

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.namespace == "otfs_torch":
                calls[func] = [a.detach() if isinstance(a, torch.Tensor) else a for a in args]
            return func(*args, **kwargs or {})

    for solver in ("banded", "cg", "blocks"):
        link = ot.Link(ot.Grid(8, 8, "cp", 2), detector=ot.EPDetector(2, solver=solver))
        _, received, paths, noise_var = send(link, ot.RandomPaths(2, 2, 1), 3, 10)
        paths.gain.requires_grad_()
        with Record():
            link.receive(received, paths, noise_var).sum().backward()
            with torch.no_grad():
                link.receive(received, paths, noise_var)
    link = ot.Link(ot.Grid(8, 8, "cp", 2), detector=ot.EPDetector(2), num_tx=2, num_rx=2)
    with Record():
        link.receive(*send_streams(link, ot.RandomPaths(2, 2, 1), 3, 10)[1:])
    assert {func.overloadpacket.__name__ for func in calls} == set(torch.ops.otfs_torch)
    for func, arguments in calls.items():
        torch.library.opcheck(func, arguments, test_utils=("test_schema", "test_faketensor"))


def test_a_kernel_leaves_the_processors_handling_of_tiny_numbers_as_it_was():
    ot.QAM(16).denoise(torch.ones(3) + 0j, 0.1)
    assert torch.tensor(1e-30) * 1e-10 > 0


@pytest.mark.parametrize("solver", ["banded", "cg"])
def test_the_unchecked_step_broadcasts_its_arguments_and_refuses_wrong_sizes(solver):
    link = ot.Link(ot.Grid(8, 4, "cp", 2))
    paths = ot.RandomPaths(2, 2, 1).sample(link.grid, 3)
    step = ot.Equalizer(link.operator(paths), 0.1, solver=solver).pooled_step
    body, mean = torch.randn(2, 1, 32, dtype=torch.complex64)
    expected = step(body.repeat(3, 1), mean.repeat(3, 1), torch.ones(3, 1))[0]
    found = step(body, mean, torch.ones(1, 1, dtype=torch.float64))[0]
    assert (found - expected).abs().max() < 1e-4
    for wrong in [(body.repeat(1, 2), mean), (body, mean.repeat(1, 2))]:
        with pytest.raises(RuntimeError, match="size"):
            step(*wrong, torch.ones(3, 1))
