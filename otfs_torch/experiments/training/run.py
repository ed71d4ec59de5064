"""A whole training run: fit, keep the best model, then benchmark it."""

import contextlib
import dataclasses
import inspect
import math
import os
import signal
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.utilities.exceptions import SIGTERMException

from otfs_torch._checks import check_count
from otfs_torch._config import Reader, describe
from otfs_torch._files import unless_locked
from otfs_torch._threads import on_one_thread
from otfs_torch.experiments.figures.spectrum_plots import save_spectrum
from otfs_torch.experiments.named_files import named_files
from otfs_torch.experiments.run_files import RECIPE_RECORD
from otfs_torch.experiments.runs import (
    check_run_options,
    check_same_frames,
    environment,
    new_folder,
    open_run,
    seeded,
)
from otfs_torch.experiments.sweeps.benchmarking import run_sweep
from otfs_torch.experiments.sweeps.building import build_systems, rehearse
from otfs_torch.experiments.sweeps.fairness import warn_of_channel, warn_of_payloads, warn_of_system
from otfs_torch.experiments.sweeps.records import saved_link
from otfs_torch.experiments.systems import System, build_link, with_payload
from otfs_torch.experiments.training.autoencoder import Autoencoder
from otfs_torch.experiments.training.checkpoints import CHECKPOINT_FILE, Keeper
from otfs_torch.experiments.training.recipes import Recipe, RecipeLike, load_recipe
from otfs_torch.experiments.training.trainers import build_trainer, with_defaults
from otfs_torch.model_files import MODEL_FILE, model_info

LEARNED = "learned"
# The seed is the recipe's own key, and records from before `known_noise` must stay as they are.
_UNWRITTEN = ("seed", "known_noise")
_HARMLESS_WARNINGS = (
    # Frames are drawn on the device, where loader workers would only slow them down.
    "does not have many workers",
    "smaller than the logging interval",
    "LeafSpec",
)


class UnmetLimitsError(RuntimeError):
    """The trained link breaks a limit that its recipe states. Every file has been written.

    Attributes:
        folder: the run's.
        limits: one line for each broken limit.
    """

    def __init__(self, folder: Path, limits: list[str]) -> None:
        super().__init__(folder, limits)
        self.folder, self.limits = folder, limits

    def __str__(self) -> str:
        return f"the model in {self.folder} misses its limits: {'; '.join(self.limits)}"


@on_one_thread
def train(
    recipe: RecipeLike,
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
) -> Path:
    """Run a recipe, and return the folder with its record, model, logs, results and plots.

    The settings are checked, and every system tried on one frame, before anything is written.
    Meanwhile torch runs on one thread.

    Args:
        recipe: a `Recipe`, or what `load_recipe` takes.
        out: the folder; by default a new one under `runs`.
        resume: go on with the run in `out`, to the result that an unbroken CPU run gives.
        overwrite: replace an earlier run in `out`.
        workers: of the closing benchmark, as for `benchmark`.

    Raises:
        FloatingPointError: the loss or a weight is not finite. The last good files stay.
        UnmetLimitsError: the best model breaks a limit of the recipe.
    """
    check_run_options(out, resume, overwrite)
    if workers is not None:
        check_count("workers", workers)
    recipe = _completed(load_recipe(recipe))
    reader = Reader(recipe.source, allow_imports=True)
    info = {"recipe": recipe.settings(), "environment": environment()}
    with seeded(recipe.seed), contextlib.ExitStack() as stack:
        autoencoder = _autoencoder(recipe, reader)
        plain = build_link(recipe.scenario, {}, Reader(recipe.scenario.source))
        rivals = _rivals(recipe)
        systems = {
            **rivals,
            LEARNED: reader.at("training").call(_learned, recipe, autoencoder, rivals),
        }
        if autoencoder.code is not None:
            info["code"] = describe(autoencoder.code)
        folder = Path("runs" if out is None else out).expanduser()
        trainer, keeper = build_trainer(recipe.trainer, folder, info, reader.at("trainer"))
        autoencoder.trainer = trainer
        reader.at("trainer").call(autoencoder.setup, "fit")
        # Only the first process writes, so the others need no folder unless they resume.
        if trainer.is_global_zero:
            if out is None:
                folder = new_folder(recipe.name)
                trainer, keeper = build_trainer(recipe.trainer, folder, info, reader.at("trainer"))
            _check_start_is_kept(recipe, folder, overwrite, reader)
            warn_of_channel(recipe.scenario, [system.link for system in systems.values()])
            if recipe.benchmark:
                warn_of_payloads(recipe.scenario, systems)
            sources = [Path(recipe.source), Path(recipe.scenario.source)]
            sources += named_files({**recipe.link, **info["recipe"]["scenario"]["channel"]})
            sources += named_files(info["recipe"].get("mixture"))
            options = resume, overwrite, sources, trainer.strategy.root_device
            stack.enter_context(open_run(folder, RECIPE_RECORD, info["recipe"], _reread, *options))
            if resume and (folder / MODEL_FILE).is_file():
                before = model_info(folder).get("recipe", info["recipe"])
                check_same_frames(folder, *map(_conditions, (before, info["recipe"])))
        _fit(trainer, autoencoder, keeper, resume)
        folder = Path(trainer.strategy.broadcast(str(folder)))
        unmet = autoencoder.unmet_limits()
        keeper.save(trainer, autoencoder, unmet_limits=unmet)
        if recipe.benchmark:
            _benchmark(recipe, systems, trainer, folder, workers)
        if trainer.is_global_zero:
            links = {"plain": plain, LEARNED: autoencoder.link}
            with unless_locked(folder / "spectrum.png"):
                save_spectrum(links, recipe.scenario, folder / "spectrum.png")
    # A launcher would kill the first process if another one failed before it was done.
    if unmet and trainer.is_global_zero:
        raise UnmetLimitsError(folder, unmet)
    return folder


def _completed(recipe: Recipe) -> Recipe:
    """The recipe with its defaults written out, so that its record outlives a change to them."""
    defaults: dict[str, Any] = {
        name: parameter.default
        for name, parameter in inspect.signature(Autoencoder).parameters.items()
        if parameter.default not in (parameter.empty, None, ()) and name not in _UNWRITTEN
    }
    training = {**defaults, **recipe.training}
    return dataclasses.replace(recipe, training=training, trainer=with_defaults(recipe.trainer))


def _conditions(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """What decides the frames of a recipe's record. The order of a mixture's axes does too."""
    mixture = recipe.get("mixture")
    ordered = mixture and {**mixture, "choices": list(mixture["choices"].items())}
    return {**recipe["scenario"], "mixture": ordered}


def _reread(record: Path) -> dict[str, Any]:
    return _completed(load_recipe(record)).settings()


def _autoencoder(recipe: Recipe, reader: Reader) -> Autoencoder:
    link = build_link(recipe.scenario, recipe.link, reader.at("link"))
    given = {"scenario": recipe.scenario, "seed": recipe.seed, "mixture": recipe.mixture}
    autoencoder = reader.at("training").build(Autoencoder, recipe.training, link=link, **given)
    reader.at("link").call(autoencoder.configure_optimizers)
    autoencoder.on_fit_start()
    reader.at("link").call(rehearse, LEARNED, autoencoder.system, recipe.scenario)
    if autoencoder.mixed is not None:
        autoencoder.mixed.rehearse()
    warn_of_system(LEARNED, autoencoder.system, recipe.scenario, "pilot" in recipe.link)
    return autoencoder


def _rivals(recipe: Recipe) -> dict[str, System]:
    """The scenario's systems, less its trained ones: one of those may be what is being made."""
    scenario = recipe.scenario
    classical = {n: s for n, s in scenario.benchmark.systems.items() if "model" not in s}
    if not recipe.benchmark or not classical:
        return {}
    if LEARNED in classical:
        raise Reader(scenario.source, f"benchmark.systems.{LEARNED}").error(
            "this name is kept for the link that is trained"
        )
    return build_systems(scenario, classical)


def _learned(recipe: Recipe, autoencoder: Autoencoder, rivals: Mapping[str, System]) -> System:
    """The link that is trained, as the closing benchmark runs it."""
    if not recipe.benchmark:
        return autoencoder.system
    # Uncoded among coded rivals, it would be in a comparison that means nothing.
    code = autoencoder.code or next((rival.code for rival in rivals.values()), None)
    return with_payload(dataclasses.replace(autoencoder.system, code=code), recipe.scenario)


def _check_start_is_kept(recipe: Recipe, folder: Path, overwrite: bool, reader: Reader) -> None:
    start = Path(recipe.link.get("model") or "/").resolve()
    if overwrite and start in (folder.resolve(), folder.resolve() / MODEL_FILE):
        raise reader.at("link.model").error(
            f"overwriting {folder} would delete the model that training starts from"
        )


def _fit(
    trainer: lightning.Trainer, autoencoder: Autoencoder, keeper: Keeper, resume: bool
) -> None:
    """Train, and leave the best weights in the link."""
    checkpoint = keeper.folder / CHECKPOINT_FILE
    goes_on = resume and checkpoint.is_file()
    if not goes_on:
        # This scores the untrained model. Unlike `validate`, it leaves random numbers and
        # callbacks such as early stopping as they were. A checkpoint holds its result.
        trainer.num_sanity_val_steps = math.inf
    with _stopping_at_signals(trainer):
        trainer.fit(autoencoder, ckpt_path=checkpoint if goes_on else None)
    if trainer.enable_validation and keeper.scored_step != trainer.global_step:
        # Training ended between validations, so its last weights have no score yet.
        with _stopping_at_signals(trainer):
            trainer.validate(autoencoder, verbose=False)
    if keeper.best_weights:
        autoencoder.link.load_state_dict(keeper.best_weights)


@contextlib.contextmanager
def _stopping_at_signals(trainer: lightning.Trainer) -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit, and answers SIGTERM with success or not at all."""
    with warnings.catch_warnings():
        for text in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", f".*{text}")
        try:
            yield
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


def _benchmark(
    recipe: Recipe,
    systems: Mapping[str, System],
    trainer: lightning.Trainer,
    folder: Path,
    workers: int | None,
) -> None:
    scenario, learned = recipe.scenario, systems[LEARNED]
    settings = saved_link(learned.link, folder / MODEL_FILE)
    if learned.code is not None:
        settings["code"] = describe(learned.code)
    if not learned.known_noise:
        settings["known_noise"] = False
    recorded = {name: scenario.benchmark.systems[name] for name in systems if name != LEARNED}
    run_sweep(
        scenario.with_sweep(systems={**recorded, LEARNED: settings}),
        systems,
        folder if trainer.is_global_zero else None,
        device=trainer.strategy.root_device,
        progress=trainer.progress_bar_callback is not None,
        workers=workers,
    )
