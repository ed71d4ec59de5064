"""What the tests run on the second device, each in a process of its own."""

import copy
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import kernel_counts
import second_device
import torch
from every_part import PARTS, build
from run_cases import scenario

import otfs_torch as ot
from otfs_torch.channel.windows import suits_filter_bank, suits_windows
from otfs_torch.experiments import Autoencoder, Scenario, load_scenario, measure_transmitter
from otfs_torch.experiments.transmitters import draw_input
from otfs_torch.linear.direct_solver import DirectSolver
from otfs_torch.linear.iterative_solver import NormalEquations
from otfs_torch.linear.solver_choice import choose_solver

# No solver for narrow bands takes these.
_BETWEEN_SAMPLES = ot.RandomPaths(3, 2, 1, fractional_delay=True)


def on_second_device(job):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["otfs_torch.experiments", "torch._dynamo"])
    with ProcessPoolExecutor(1, context, second_device.install) as pool:
        return pool.submit(job).result()


def every_part():
    """By part, the largest relative error of its output and gradients, on deterministic kernels."""
    torch.manual_seed(0)
    torch.use_deterministic_algorithms(True)
    errors = {}
    for name in PARTS:
        module, inputs = build(name)
        here = outputs(module, inputs)
        device = second_device.NAME
        there = outputs(module.to(device), [part.to(device) for part in inputs])
        assert {part.device.type for part in there} == {device}
        errors[name] = largest_error(there, here)
    return errors


def outputs(module, inputs):
    inputs = [part.detach().requires_grad_(part.is_complex()) for part in inputs]
    output = module(*inputs)
    leaves = [part for part in inputs if part.requires_grad]
    return [output.detach(), *torch.autograd.grad(output.abs().square().sum(), leaves)]


def largest_error(found, expected):
    pairs = zip(found, expected, strict=True)
    return max(float((a.cpu() - b).abs().max() / b.abs().max()) for a, b in pairs)


def peaks_here_and_there():
    tiny = load_scenario(scenario())
    link, found = ot.Link(tiny.grid), []
    for device in ("cpu", second_device.NAME):
        report = measure_transmitter(link.to(device), tiny, 64, split="validation")
        training = draw_input(link, tiny, 64, 0, "train", (0,))[0]
        found.append((report.papr_db.tolist(), training.tolist()))
    return found


def main_step():
    # The count is that of the recipe's 16 frames to within a few, in a fraction of the time.
    return kernel_counts.training_step({"training.batch_size": 2})


def counted_examples():
    """By name, the counts of a few lines whose cost on CUDA is known."""
    device = second_device.NAME
    x = torch.eye(2, device=device) + 1
    repeats, leaf = torch.ones(2, dtype=torch.long, device=device), x.clone().requires_grad_()
    examples = {
        "views": lambda: x.mT[0].unsqueeze(0).detach(),
        "two kernels": lambda: (x * 2).sum() if torch.ones(2).sum() else None,
        "with a gradient": lambda: (leaf * 2).sum().backward(),
        "item": lambda: x.sum().item(),
        "bool": lambda: bool(x.any()),
        "tolist": x.tolist,
        "cpu": x.cpu,
        "nonzero": x.nonzero,
        "unique": x.unique,
        "mask": lambda: x[x > 1],
        "error check": lambda: torch.linalg.cholesky(x),
        "repeats": lambda: x[0].repeat_interleave(repeats),
        "upload of a list": lambda: torch.tensor([1, 2], device=device),
        "upload of a new tensor": lambda: x.new_tensor([1, 2]),
        "upload by to": lambda: torch.ones(2).to(device),
        "upload of an index": lambda: x[[0, 1]],
    }
    found = {}
    for name, example in examples.items():
        with kernel_counts.Counter() as counter:
            example()
        found[name] = counter.counts
    return found


def direct_steps():
    """By link, the largest error of a step's loss and gradient, against a CPU that converges.

    Each has a frame above 30 dB, which gets exact variances, and one below.
    """
    torch.manual_seed(0)
    grid, paths = ot.Grid(16, 9, "rcp", 2), _BETWEEN_SAMPLES
    pilot = ot.SuperimposedPilot(2, 1, trainable=True)
    mask = torch.arange(grid.num_cells) % 24 > 0
    spread = ot.SpreadPrecoder(grid, mask, spreading="time-frequency", trainable=True)
    points = ot.TrainableConstellation(16)
    links = {
        "blind": ot.Link(grid, points, None, spread, pilot, estimator=ot.NeuralEstimator()),
        "delay rows": ot.Link(grid, points),
    }
    errors = {}
    for name, link in links.items():
        link.detector = ot.NeuralDetector(3)
        for weight in link.parameters():
            weight.data += 0.05 * torch.randn_like(weight)
        errors[name] = _step_error(link.double(), Scenario(grid, paths), [8, 33])
    main = ot.load_model("blind-32x16")
    errors["single precision"] = _step_error(main, load_scenario("blind-32x16"), [7, 9])
    return errors


def _step_error(link, scenario, snr_db):
    real = next(link.parameters()).dtype
    link.detector.tolerance = 1e-9 if real == torch.float64 else 1e-6
    frames = scenario.draw(2, link.num_bits, 0, dtype=real.to_complex())
    frames.noise_var = 10 ** (-torch.tensor(snr_db, dtype=real) / 10)
    found, seen = [], []
    for device in ("cpu", second_device.NAME):
        model = Autoencoder(copy.deepcopy(link), scenario, known_noise=link.pilot is None)
        model.to(device).register_forward_hook(lambda *call: seen.append(call[-1]))
        with _spy(DirectSolver, "solve") as solve:
            loss, llr = model.training_step(frames.to(device)), seen.pop()
        assert solve.called == (device != "cpu")
        # The loss alone has no gradient from a frame without errors.
        loss = loss + (llr.square() + 1).log().mean() / 100
        gradient = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
        found.append([loss.detach(), llr.detach(), torch.cat([g.flatten() for g in gradient])])
    return largest_error(found[1], found[0])


def _spy(kind, name):
    return patch.object(kind, name, autospec=True, side_effect=getattr(kind, name))


def solvers_and_shapes():
    device, grid = second_device.NAME, ot.Grid(32, 16, "rcp", 2)
    link = ot.Link(grid).to(device)

    def equalizer(frames, noise_var=0.1, **options):
        paths = _BETWEEN_SAMPLES.sample(grid, frames, device=device)
        return ot.Equalizer(link.operator(paths), noise_var, **options)

    def is_direct(frames, cg_steps=None):
        operator = equalizer(frames, solver="cg").operator
        return issubclass(choose_solver("auto", operator, cg_steps), DirectSolver)

    def at_once(frames):
        gains = torch.zeros(1, 8, 1024, device=device)
        return suits_windows(gains[:, 0].expand(frames, -1), list(range(8)), gains)

    found = {f"{count} frames in training": is_direct(count) for count in (32, 33)}
    found |= {"cg_steps": is_direct(2, 8), "all lags at once": (at_once(4096), at_once(4097))}
    silent = ot.Paths(*torch.zeros(3, 1, 1, device=device))
    y = torch.ones(1, *grid.shape, dtype=torch.complex64, device=device)
    parts = ot.Equalizer(link.operator(silent), 0.1)(y)
    found["finite without a channel"] = all(bool(part.isfinite().all()) for part in parts)
    sizes = 2**17, 2**17 + 1
    found["lags stay unread"] = tuple(suits_filter_bank(torch.device(device), n) for n in sizes)
    with torch.no_grad(), _spy(NormalEquations, "apply") as apply:
        found["inference"] = is_direct(2)
        # At these SNRs most frames are done long before the last.
        noise_var = torch.tensor([10.0] * 7 + [0.003], device=device)
        equalizer(8, noise_var)(torch.randn(8, *grid.shape, dtype=torch.complex64, device=device))
    return found | {"frames in each step": {len(call.args[1]) for call in apply.call_args_list}}
