"""A link and its scenario as a LightningModule."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import lightning
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from torch import Tensor
from torch.utils.data import DataLoader

from otfs_torch._checks import check_number, check_type, is_readable, warn
from otfs_torch._config import Reader, describe
from otfs_torch._config.classes import parameters_of
from otfs_torch._config.describing import describe_as
from otfs_torch.experiments.antennas import check_same_antennas
from otfs_torch.experiments.data import FrameDataModule, ScenarioArgument
from otfs_torch.experiments.devices import check_device
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.metrics import BitErrorRate, BitwiseMutualInformation, cross_entropy
from otfs_torch.experiments.mixtures import MixtureLike, read_mixture
from otfs_torch.experiments.scenarios import Scenario, load_scenario
from otfs_torch.experiments.systems import System, code_for
from otfs_torch.experiments.training.held_log import HeldLog
from otfs_torch.experiments.training.limits import Limits
from otfs_torch.experiments.training.lost_blocks import BlockMetrics
from otfs_torch.experiments.training.marking import mark_training
from otfs_torch.experiments.training.mixed_frames import Draw, MixedDataModule, MixedFrames
from otfs_torch.experiments.training.mixed_trials import MixedTrials
from otfs_torch.experiments.training.optimizers import scheduled_adam, weights_in
from otfs_torch.experiments.training.option_metrics import OptionMetrics
from otfs_torch.experiments.training.trials import Trial
from otfs_torch.interop import LDPCCode
from otfs_torch.link import Link
from otfs_torch.link_parts import estimates_channel

if TYPE_CHECKING:
    MixtureArgument = MixtureLike
else:
    # LightningCLI takes plain settings, which `read_mixture` checks.
    MixtureArgument = Mapping[str, Any]


class Autoencoder(lightning.LightningModule):
    """Trains every parameter of a link, end to end, on the bits' cross-entropy or on lost blocks.

    If the detector returns the LLRs of each of its layers, the loss is the mean over all of them.
    Validation scores the last.

    It brings its own `FrameDataModule`, so `trainer.fit(Autoencoder(link, name))`
    is enough. It uses Adam, whose rate falls along a cosine if the trainer has an end. It logs
    `loss`, and `val_loss` (both in bits per bit) and `val_ber`. Loggers also get the learning
    rates, and as hyperparameters the settings of the link, the scenario and the training. Off the
    CPU, losses are checked and logged at the next validation, checkpoint or end of an epoch.

    With a `code`, a frame of cross-entropy c bits per coded bit has the loss
    `σ(ln(c/t)/w) + 0.05·c/t`. This is a smooth step at the most cross-entropy t that the code can
    correct, and a little of c itself, which keeps the LLRs calibrated. No gradient passes through
    the decoder. Validation decodes, and logs `val_bler` and the information bits' `val_ber`.
    `val_score` is then `val_bler`, plus less than one block that rises with `val_loss`. Under a
    code that is `per_stream`, as in any uplink, each stream counts as a frame.

    Limits in dB are met by an augmented Lagrangian that needs no weights from you. Their figures
    are logged as `val_papr99_db` and `val_out_of_band_db`, and `val_score`, by which to pick a
    model, is `val_loss` within the limits and above 100 outside them.

    Args:
        link: what to train.
        scenario: a `Scenario`, or what `load_scenario` takes.
        snr_db: one value or a range; by default that of the scenario's benchmark.
        learning_rate: Adam's largest rate.
        learning_rates: other rates for parts, by dotted name, such as `{"precoder": 0.03}`.
        freeze: the dotted names of parts to leave as they are, such as `["detector.steps"]`.
        max_papr99_db: a limit on the 99th percentile of `spectrum.papr_db`.
        max_out_of_band_db: a limit on the share of the power in the mask's `out_of_band` bands,
            behind the scenario's sending mixer and amplifier if it has them.
        code: the channel code to train for. Frames then hold `system.num_bits` information bits.
        known_noise: with False, the link estimates the noise variance from its pilot.
        mixture: a `Mixture` or its settings, from which frames draw other conditions than `link`'s
            and `scenario`'s. Every draw's link shares the weights of `link`, and every frame counts
            equally. Each option's figures are logged as `val_loss/AXIS.N` and `val_ber/AXIS.N`.
            Limits hold for `link` in `scenario`.

    The other arguments are those of `FrameDataModule`.
    """

    _arguments: dict[str, Any] | None = None  # A pickle of release 0.1 has none.
    _held_log: HeldLog | None = None
    code: LDPCCode | None = None
    known_noise = True
    mixed: MixedTrials | None = None

    def __init__(
        self,
        link: Link,
        scenario: ScenarioArgument,
        *,
        snr_db: float | tuple[float, float] | None = None,
        learning_rate: float = 3e-3,
        learning_rates: Mapping[str, float] | None = None,
        freeze: Sequence[str] = (),
        max_papr99_db: float | None = None,
        max_out_of_band_db: float | None = None,
        batch_size: int = 32,
        batches_per_epoch: int = 100,
        validation_frames: int = 512,
        seed: int = 0,
        code: LDPCCode | None = None,
        known_noise: bool = True,
        mixture: MixtureArgument | None = None,
    ) -> None:
        super().__init__()
        check_type("link", link, Link)
        self.link = link.train()
        self.scenario = load_scenario(scenario)
        if link.grid != self.scenario.grid:
            raise ValueError(f"the link has {link.grid}, and the scenario {self.scenario.grid}")
        check_same_antennas(link, self.scenario)
        check_type("known_noise", known_noise, bool)
        if not known_noise and link.pilot is None:
            raise ValueError("known_noise is false, and the link has no pilot to estimate it from")
        self.code, self.known_noise = code_for(self.scenario, code), known_noise
        points = self.scenario.benchmark.snr_db
        snr_db = (points[0], points[-1]) if snr_db is None else snr_db
        data = snr_db, batch_size, batches_per_epoch, validation_frames, seed
        if (mixture := read_mixture(mixture, Reader("", "mixture"))) is None:
            self.frames = FrameDataModule(self.scenario, self.system.num_bits, *data)
        else:
            self.mixed = MixedTrials(mixture, Trial(self.system, self.scenario))
            self.frames = MixedDataModule(self.mixed, *data)
            self.by_option = OptionMetrics(mixture)
        self._rates = {"": learning_rate, **(learning_rates or {})}
        for part, rate in self._rates.items():
            check_number("learning_rate", rate, positive=True)
            if part:
                weights_in(link, part)
        freeze = [freeze] if isinstance(freeze, str) else list(freeze)
        for part in freeze:
            for parameter in weights_in(link, part):
                parameter.requires_grad_(False)
        if estimates_channel(link.detector) and link.pilot is None:
            warn("refine_channel_at has no effect, since the link has no pilot")
        limits = {"papr99_db": max_papr99_db, "out_of_band_db": max_out_of_band_db}
        stated = {name: limit for name, limit in limits.items() if limit is not None}
        self._limits = Limits(self.scenario, stated, seed) if stated else None
        self.error_rate = BitErrorRate(check_values=False)
        self.information = BitwiseMutualInformation(check_values=False)
        self.blocks = None if code is None else BlockMetrics()
        self._arguments = {
            "snr_db": snr_db,
            "learning_rate": learning_rate,
            "learning_rates": learning_rates,
            "freeze": freeze,
            "max_papr99_db": max_papr99_db,
            "max_out_of_band_db": max_out_of_band_db,
            "batch_size": batch_size,
            "batches_per_epoch": batches_per_epoch,
            "validation_frames": validation_frames,
            "seed": seed,
            "code": code,
            "known_noise": known_noise,
            "mixture": mixture,
        }

    @property
    def system(self) -> System:
        """The link with its code and what it is told, as `benchmark` takes it."""
        return System(self.link, known_noise=self.known_noise, code=self.code)

    def forward(self, frames: Frames, *, all_layers: bool = False) -> Tensor:
        """Send the frames' bits through link and scenario, and return LLRs `[B, num_bits]`.

        With `all_layers` they are `[L, B, num_bits]`, as for `Link.receive`. With a code they are
        the decoder's, and L is 1.
        """
        return self._trial(frames).llrs(frames, all_layers)

    def training_step(self, frames: Frames | MixedFrames, batch_idx: int = 0) -> Tensor:
        # Every check and every logged number would make a GPU wait, so there they are put off.
        is_on_cpu = _draws(frames)[0].bits.device.type == "cpu"
        with _checking(self.link, self.link.check_values and is_on_cpu):
            losses = [self._loss(draw) for draw in _draws(frames)]
        loss = losses[0] if len(losses) == 1 else torch.stack(losses).mean()
        if self._trainer is not None:
            self._log_loss(loss, len(frames))
        if self._trainer is not None and self.trainer.world_size > 1:
            # DDP waits for a gradient of every weight, even of one that this link does not use.
            loss = loss + 0 * sum(weight.sum().real for weight in self.link.parameters())
        if self._limits is None:
            return loss
        if self._trainer is None:
            return self._limits(self.link, loss, (batch_idx,), lambda values: values)
        index = (self.global_step, batch_idx, self.global_rank)
        return self._limits(self.link, loss, index, self.trainer.strategy.reduce)

    def on_validation_model_eval(self) -> None:
        # The first hook of a validation, ahead of the callbacks.
        self._release_log()
        super().on_validation_model_eval()

    def on_train_epoch_end(self) -> None:
        self._release_log()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._release_log()

    def validation_step(self, frames: Frames | MixedFrames, batch_idx: int = 0) -> None:
        for draw in _draws(frames):
            self._validate(draw)

    def test_step(self, frames: Frames | MixedFrames, batch_idx: int = 0) -> None:
        self.validation_step(frames)

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would keep phases and nulls in half "
                "precision; use 'bf16-mixed'"
            )
        check_device(self.trainer.strategy.root_device)
        self.frames.trainer = self.trainer

    def configure_callbacks(self) -> list[lightning.Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        has_one = any(isinstance(callback, LearningRateMonitor) for callback in callbacks)
        # On other devices `HeldLog` logs the rates.
        is_wanted = self.trainer.loggers and self.trainer.strategy.root_device.type == "cpu"
        return [LearningRateMonitor("step")] if is_wanted and not has_one else []

    def on_fit_start(self) -> None:
        """The detector's parts that learn now belong to this link and scenario, or mixture."""
        self._held_log, mixed = None, self.mixed
        trials = [Trial(self.system, self.scenario)] if mixed is None else mixed.examples()
        mark_training(self.link, trials, mixed is not None)
        # Not `save_hyperparameters`: LightningCLI reads those from a checkpoint as our arguments.
        for logger in self.loggers:
            if self.trainer.enable_autolog_hparams:
                logger.log_hyperparams(self._hyperparameters())

    def train_dataloader(self) -> DataLoader[Frames]:
        return self.frames.train_dataloader()

    def val_dataloader(self) -> DataLoader[Frames]:
        return self.frames.val_dataloader()

    def test_dataloader(self) -> DataLoader[Frames]:
        return self.frames.test_dataloader()

    def configure_optimizers(self) -> Any:
        steps = -1 if self._trainer is None else self.trainer.estimated_stepping_batches
        return scheduled_adam(self.link, self._rates, steps)

    def unmet_limits(self) -> list[str]:
        """One line for each stated limit that the link breaks, on the validation frames."""
        return [] if self._limits is None else self._limits.unmet(self.link)

    def _trial(self, frames: Frames) -> Trial:
        if isinstance(frames, Draw) and self.mixed is not None:
            return self.mixed[frames.combination]
        return Trial(self.system, self.scenario)

    def _loss(self, frames: Frames) -> Tensor:
        if self.code is not None:
            loss = self._trial(frames).block_losses(frames, all_layers=True)[0].mean()
        else:
            # A subclass's `forward` may not take the argument.
            layers = {"all_layers": True} if "all_layers" in parameters_of(self.forward) else {}
            loss = cross_entropy(self(frames, **layers), frames.bits).mean()
        if self.link.check_values and is_readable(loss) and not loss.isfinite():
            where = f", in a draw of {frames}" if isinstance(frames, Draw) else ""
            raise FloatingPointError(f"the loss is {loss.item()} at step {self.global_step}{where}")
        return loss

    def _validate(self, frames: Frames) -> None:
        if self.code is None:
            llr = self(frames)
        else:
            assert self.blocks is not None
            trial = self._trial(frames)
            losses, detected = trial.block_losses(frames, all_layers=False)
            llr = trial.system.decode(detected[-1])
            self.blocks.update(losses[-1], trial.by_stream(llr), trial.by_stream(frames.bits))
        if isinstance(frames, Draw):
            loss = cross_entropy(llr, frames.bits) if self.code is None else losses[-1]
            ber = ((llr > 0) != frames.bits).float().mean()
            self.by_option.update(frames.combination, loss.mean(), ber)
            return
        if self.code is None:
            self.information.update(llr, frames.bits)
        self.error_rate.update(llr, frames.bits)

    def _log_loss(self, loss: Tensor, frames: int) -> None:
        if loss.device.type == "cpu":
            self.log("loss", loss, prog_bar=True, batch_size=frames)
            return
        # Callbacks still get it, as a tensor on the device.
        self.log("loss", loss, logger=False, batch_size=frames)
        self._held_log = self._held_log or HeldLog()
        self._held_log.add(loss, self.trainer)

    def _release_log(self) -> None:
        if self._held_log is not None:
            self._held_log.release(self.trainer, self.link.check_values)

    def _hyperparameters(self) -> dict[str, Any]:
        """Plain data, in which a tensor such as a mask is only named."""
        link = describe_as(Link, self.link, {}, skip="grid")
        scenario = describe_as(Scenario, self.scenario, {}, skip="benchmark")
        return {"link": link, "scenario": scenario, "training": describe(self._arguments)}

    def _log_metrics(self, stage: str) -> None:
        if self.mixed is not None:
            values = dict(self.by_option.compute())
            self.by_option.reset()
        else:
            values = {"loss": 1 - self.information.compute()} if self.code is None else {}
            values["ber"] = self.error_rate.compute()
            self.information.reset()
            self.error_rate.reset()
        if self.code is None:
            values["score"] = values["loss"]
        else:
            assert self.blocks is not None
            values |= self.blocks.compute()
            self.blocks.reset()
        if self._limits is not None:
            score, figures = values["score"], self._limits.measure(self.link)
            values["score"] = self._limits.score(score, figures)
            values.update({name: score.new_tensor(value) for name, value in figures.items()})
        for name, value in values.items():
            self.log(f"{stage}_{name}", value, prog_bar="/" not in name, sync_dist=True)


@contextlib.contextmanager
def _checking(link: Link, check_values: bool) -> Iterator[None]:
    before, link.check_values = link.check_values, check_values
    try:
        yield
    finally:
        link.check_values = before


def _draws(frames: Frames | MixedFrames) -> Sequence[Frames]:
    return frames.draws if isinstance(frames, MixedFrames) else [frames]
