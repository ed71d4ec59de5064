"""A Lightning `Trainer` from a recipe's options."""

import inspect
import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import callbacks, loggers, plugins, profilers, strategies
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from otfs_torch._checks import check_choice
from otfs_torch._config import Reader
from otfs_torch.experiments.devices import default_accelerator, process_backend
from otfs_torch.experiments.progress import TrainingProgress
from otfs_torch.experiments.training.checkpoints import AtomicCheckpointIO, Keeper
from otfs_torch.experiments.training.threads import OneThread

_DEFAULTS = {
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
}
_DEFAULT_STEPS = 1000
# The options that take objects, and where Lightning keeps its own classes for them.
_PARTS = {
    "callbacks": callbacks,
    "logger": loggers,
    "plugins": plugins,
    "profiler": profilers,
    "strategy": strategies,
}
_LOGGERS = {
    "csv": "CSVLogger",
    "tensorboard": "TensorBoardLogger",
    "wandb": "WandbLogger",
    "mlflow": "MLFlowLogger",
    "comet": "CometLogger",
}


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` and the defaults that differ from Lightning's. torchrun decides the processes."""
    per_node = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    nodes = int(os.environ.get("WORLD_SIZE", 1)) // per_node if _under_torchrun() else 1
    defaults = {"devices": per_node, "num_nodes": nodes, "logger": "csv", **_DEFAULTS}
    unset = {"max_steps": -1, "max_epochs": None, "max_time": None}
    if all(options.get(name, value) in (value, None) for name, value in unset.items()):
        defaults["max_steps"] = _DEFAULT_STEPS
    return {**defaults, "max_epochs": -1, **options}


def build_trainer(
    options: Mapping[str, Any], folder: Path, info: dict[str, Any], reader: Reader
) -> tuple[lightning.Trainer, Keeper]:
    """A trainer that keeps its files in `folder`. Building it writes nothing."""
    plain = {name: value for name, value in options.items() if name not in _PARTS}
    arguments = reader.arguments(lightning.Trainer, plain, {})
    keeper = Keeper(folder, info, arguments.pop("enable_checkpointing", None) is not False)
    arguments.setdefault("default_root_dir", folder)
    if arguments.get("accelerator", "auto") == "auto":
        arguments["accelerator"] = default_accelerator()
    for name in {"profiler", "strategy"} & options.keys():
        value = options[name]
        is_name = isinstance(value, str) and ":" not in value
        arguments[name] = value if is_name else _part(name, value, reader.at(name))
    if arguments["accelerator"] in ("cuda", "gpu") and process_backend("cuda") != "nccl":
        arguments["strategy"] = _without_nccl(arguments)
    extra, added = (_parts(name, options.get(name), reader) for name in ("callbacks", "plugins"))
    has_bar = any(isinstance(callback, callbacks.ProgressBar) for callback in extra)
    if arguments.get("enable_progress_bar") is not False and not has_bar:
        extra.append(TrainingProgress())
    try:
        trainer = reader.call(
            lightning.Trainer,
            **arguments,
            logger=_loggers(options.get("logger"), folder, reader) or False,
            # Lightning sets a thread count of its own when it starts other processes.
            callbacks=[OneThread(), *extra, _StopTogether(), keeper],
            plugins=[*added, AtomicCheckpointIO()],
        )
    except (MisconfigurationException, RuntimeError) as error:
        raise reader.error(str(error)) from None
    _check_processes(trainer, reader)
    return trainer, keeper


class _StopTogether(lightning.Callback):
    """Ends every process at SIGTERM.

    Lightning's handler broadcasts from wherever the signal finds it, which puts the processes'
    collectives out of step. Nothing is lost by leaving at once, since every file is whole.
    """

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        def stop(number: int, _: Any) -> None:
            if trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(number)
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

        if trainer.world_size > 1:
            # The trainer puts the caller's handler back when it ends.
            signal.signal(signal.SIGTERM, stop)

    def on_validation_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.on_train_start(trainer, module)


def _without_nccl(arguments: Mapping[str, Any]) -> Any:
    """The strategy, on gloo if it is DDP. Lightning takes NCCL even where it is missing."""
    strategy, devices = arguments.get("strategy", "auto"), arguments.get("devices")
    is_single = isinstance(devices, (list, tuple)) and len(devices) == 1
    if strategy == "auto" and (is_single or devices in (1, "1")) and arguments["num_nodes"] == 1:
        return strategy
    if strategy in ("auto", "ddp") or str(strategy).startswith("ddp_find_unused_parameters"):
        return strategies.DDPStrategy(
            process_group_backend="gloo", find_unused_parameters=strategy.endswith("true")
        )
    return strategy


def _under_torchrun() -> bool:
    return "LOCAL_WORLD_SIZE" in os.environ


def _check_processes(trainer: lightning.Trainer, reader: Reader) -> None:
    if _under_torchrun() and trainer.world_size != int(os.environ["WORLD_SIZE"]):
        raise reader.at("devices").error(
            f"these settings train in {trainer.world_size} process(es), and torchrun started "
            f"{os.environ['WORLD_SIZE']}"
        )
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise reader.at("strategy").error(
            "spawned and forked processes cannot hand back the best model; use 'ddp' from a script"
        )


def _loggers(value: Any, folder: Path, reader: Reader) -> list[Any]:
    described = []
    for item in _listed("csv" if value is True else value):
        if isinstance(item, str) and ":" not in item:
            item = {"type": item}
        if isinstance(item, Mapping) and ":" not in str(item.get("type")):
            short = str(item.get("type")).lower().removesuffix("logger")
            name = _LOGGERS[reader.at("logger").call(check_choice, "logger", short, _LOGGERS)]
            place = {"name": "logs"} if short in ("csv", "tensorboard") else {}
            item = {"save_dir": str(folder), **place, **item, "type": name}
        described.append(item)
    return _parts("logger", described, reader)


def _listed(value: Any) -> list[Any]:
    if isinstance(value, (list, tuple)):
        return list(value)
    return [value] if value and str(value).lower() != "none" else []


def _parts(option: str, value: Any, reader: Reader) -> list[Any]:
    return [_part(option, item, reader.at(option)) for item in _listed(value)]


def _part(option: str, value: Any, reader: Reader) -> Any:
    """An object as it is, one of Lightning's classes by name, or `module:Class`."""
    if not isinstance(value, (str, Mapping)):
        return value
    settings = reader.with_plain_keys({"type": value} if isinstance(value, str) else value)
    if ":" not in str(settings.get("type")):
        module = _PARTS[option]
        classes = [name for name, _ in inspect.getmembers(module, inspect.isclass)]
        name = reader.call(check_choice, "type", settings.get("type"), classes)
        settings["type"] = f"{module.__name__}:{name}"
    return reader.part(lightning.Callback, settings)
