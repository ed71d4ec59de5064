"""What the tests run on the second device, each in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import second_device
import torch
from every_part import PARTS, build
from run_cases import scenario

import otfs_torch as ot
from otfs_torch.experiments import load_scenario, measure_transmitter
from otfs_torch.experiments.transmitters import draw_input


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
