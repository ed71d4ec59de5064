"""What a user might write: detectors and callbacks, some of which misbehave on request."""

import os
import signal
import time
from pathlib import Path

import lightning
import torch

import otfs_torch as ot


def matched_filter(y, operator, constellation, noise_var, prior=None):
    symbols = operator.adjoint(y)
    return -torch.view_as_real(symbols).flatten(1)


class Scaled(torch.nn.Module):
    """LMMSE with a learned gain on its LLRs."""

    def __init__(self, start=1.0, dropout=0.0):
        super().__init__()
        self.start, self.dropout = start, dropout
        self.gain = torch.nn.Parameter(torch.tensor(float(start)))
        self.inner = ot.LMMSEDetector()

    def forward(self, y, operator, constellation, noise_var, prior=None):
        llr = self.gain * self.inner(y, operator, constellation, noise_var, prior)
        return torch.nn.functional.dropout(llr, self.dropout, self.training)


class Signalling(ot.LMMSEDetector):
    """Sends this process the signal $SIGNAL in call number $AT."""

    calls = 0

    def forward(self, *arguments, **options):
        self.calls += 1
        _signal_at(self.calls)
        return super().forward(*arguments, **options)


class SignallingWorker(ot.OneTapDetector):
    """In a worker's call number $AT, sends $SIGNAL to the sweep's process, and then hangs."""

    calls = 0

    def forward(self, *arguments, **options):
        home = int(os.environ.setdefault("SWEEP_PROCESS", str(os.getpid())))
        if os.getpid() != home and "SIGNAL" in os.environ:
            Path(f"worker-{os.getpid()}").touch()
            self.calls += 1
            if self.calls == int(os.environ["AT"]):
                os.kill(home, signal.Signals[os.environ["SIGNAL"]])
                time.sleep(60)
        return super().forward(*arguments, **options)


class SignalAtStep(lightning.Callback):
    """Sends the first process the signal $SIGNAL before the backward pass of step $AT."""

    def on_before_backward(self, trainer, module, loss):
        if trainer.is_global_zero:
            _signal_at(trainer.global_step)


class Poison(lightning.Callback):
    def __init__(self, step, through="loss"):
        self.step, self.through = step, through

    def on_train_batch_start(self, trainer, module, frames, index):
        if trainer.global_step == self.step and self.through == "loss":
            module.link.detector.register_forward_hook(lambda *call: call[-1] * torch.nan)

        if trainer.global_step == self.step and self.through == "sign":
            module.link.detector.gain.data *= -1

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == self.step and self.through == "gradient":
            for parameter in module.parameters():
                parameter.grad.fill_(torch.nan)


class LogFrames(lightning.Callback):
    """Writes a fingerprint of each training batch to a file for each rank."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_batch_start(self, trainer, module, frames, index):
        with Path(self.folder, f"rank-{trainer.global_rank}.txt").open("a") as file:
            print(frames.noise[0, 0].item(), file=file)


def _signal_at(count):
    if os.environ.get("AT") == str(count):
        signal.raise_signal(signal.Signals[os.environ["SIGNAL"]])
