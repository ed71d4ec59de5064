"""Saving and loading trained links.

A model is one safetensors file. Its header holds a JSON description of the link, with a format
version and checksums. Loading builds only the library's own classes.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_finite, check_type, warn
from otfs_torch._config import Reader
from otfs_torch._config.classes import parameters_of
from otfs_torch._config.describing import describe_as, names_own_class
from otfs_torch._files import find_file, write_atomically
from otfs_torch._version import __version__
from otfs_torch.channel.descriptions import Paths
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel
from otfs_torch.grid import Grid
from otfs_torch.learned.distortion import LearnedDistortion
from otfs_torch.learned.neural import NeuralDetector
from otfs_torch.link import Link
from otfs_torch.link_parts import has_weights, is_replaced

_FORMAT_VERSION = 1
_HEADER_KEY = "otfs_torch"
_LARGEST_FILE = 4 * 2**30
MODEL_FILE = "model.safetensors"
_MIXTURE = "trained_on_mixture"


def save_model(
    link: Link, path: str | os.PathLike[str], info: Mapping[str, Any] | None = None
) -> None:
    """Write `link` to the file `path`, or to `model.safetensors` if `path` is a folder.

    The write is atomic. `info` is any JSON data to keep with the model, for `model_info`. Of a
    part of your own, the weights and the class's name are saved. A link that `load_model` could
    not build again is refused, such as a subclass that overrides `Link`'s methods.
    """
    check_type("link", link, Link)
    tensors: dict[str, Tensor] = {}
    settings = {"grid": describe_as(Grid, link.grid), **describe_as(Link, link, tensors, "grid")}
    _check_is_loadable(link, settings, tensors)
    for name, value in link.state_dict().items():
        check_finite(f"the weight {name}", value)
        value = value.detach().cpu().resolve_conj()
        value = torch.view_as_real(value) if value.is_complex() else value
        tensors[f"weights.{name}"] = value.contiguous().clone()
    description = {
        "format_version": _FORMAT_VERSION,
        "written_by": __version__,
        "double": link.constellation.zeros().dtype == torch.float64,
        "link": settings,
        "info": _checked_info(info),
        "checksum": checksum(tensors),
    }
    if isinstance(link.detector, NeuralDetector) and link.detector.needs_shared_variances:
        description["needs_shared_variances"] = True
    if mixture := trained_mixture(link):
        description["mixture"] = mixture
    description["link_checksum"] = _link_checksum(description)
    target = Path(path).expanduser()
    target = target / MODEL_FILE if target.is_dir() else target
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(
        target, safetensors.torch.save(tensors, {_HEADER_KEY: json.dumps(description)})
    )


def load_model(
    name_or_path: str | os.PathLike[str],
    *,
    detector: Callable[..., Tensor] | None = None,
    **parts: Any,
) -> Link:
    """The `Link` in a model file, a run folder or a shipped model, on the CPU and in eval mode.

    Loading never runs code from the file. So if the model has a part of your own, pass a new
    instance as that argument of `Link`, such as `detector=` or `pilot=`; it receives the saved
    weights.

    Example:
        >>> from otfs_torch import load_model
        >>> load_model("notch-32x16").num_bits
        766
    """
    path, description, tensors = _read(name_or_path)
    parts = parts if detector is None else {**parts, "detector": detector}
    return _load(path, description, tensors, parts)


def load_transmitter(name_or_path: str | os.PathLike[str]) -> Link:
    """`load_model` with the default receiver, so that a detector of your own is not needed."""
    path, description, tensors = _read(name_or_path)
    receiver = ("weights.detector.", "weights.estimator.")
    kept = {key: value for key, value in tensors.items() if not key.startswith(receiver)}
    return _load(path, description, kept, {"detector": None, "estimator": None})


def saved_settings(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    """The saved arguments of a model's `Link`."""
    return dict(_read(name_or_path)[1]["link"])


def own_parts(name_or_path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """The saved settings of the parts that `load_model` must be given, by argument."""
    settings = saved_settings(name_or_path)
    return {name: part for name, part in settings.items() if names_own_class(part)}


def is_plain_link(link: Link) -> bool:
    """Whether `link` does all that it does as a `Link`: a subclass may only add helpers."""
    ancestors = type(link).__mro__
    added = {name for kind in ancestors[: ancestors.index(Link)] for name in vars(kind)}
    overridden = {name for name in added & vars(Link).keys() if not name.startswith("__")}
    extras = {name.partition(".")[0] for name in link.state_dict()} - parameters_of(Link).keys()
    return not extras and overridden <= {"extra_repr"} and "__call__" not in added


def mark_as_trained(link: Link) -> None:
    """Tell a `NeuralDetector` that its weights are trained on `link`."""
    if isinstance(link.detector, NeuralDetector):
        one = torch.ones(1, dtype=torch.long, device=link.constellation.points().device)
        channel: AnyChannel = Paths(one.float(), 0 * one, 0 * one)
        if link.num_tx is not None and link.num_rx is not None:
            gain = torch.eye(link.num_rx, link.num_tx, device=one.device).unsqueeze(-1)
            channel = MIMOChannel(Paths(gain, 0 * one, 0 * one))
        with torch.no_grad():
            link.detector.mark_trained_on(link.operator(channel))


def mark_as_mixed(link: Link, mixture: Mapping[str, Any] | None) -> None:
    """Note the `orders` and `amplifiers` of the mixture that `link` is trained on, if any.

    The note is on the detector, so that it goes with it into another link.
    """
    if isinstance(link.detector, nn.Module):
        vars(link.detector).pop(_MIXTURE, None)
        vars(link.detector).update({_MIXTURE: dict(mixture)} if mixture else {})


def trained_mixture(link: Link) -> dict[str, Any]:
    """What `mark_as_mixed` noted, which is empty for a model of one link."""
    return dict(getattr(link.detector, _MIXTURE, {}))


def takes_order(link: Link, order: int) -> bool:
    """Whether the model's weights also serve a constellation of `order` points."""
    orders = trained_mixture(link).get("orders", [])
    is_free = not has_weights(link.constellation) and (len(orders) > 1 or order in orders)
    return is_free or order == link.constellation.order


def _check_is_loadable(link: Link, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    if not is_plain_link(link):
        raise ValueError(
            f"this {type(link).__name__} overrides Link's methods or adds weights, which "
            "load_model could not build again; save its state_dict, or move the change into a part"
        )
    own = {name: getattr(link, name) for name, part in settings.items() if names_own_class(part)}
    reader = Reader("the link could not be loaded again", tensors=tensors)
    shapes = [
        {name: value.shape for name, value in each.state_dict().items()}
        for each in (link, _build(reader, settings, own))
    ]
    if changed := sorted({name for name, _ in shapes[0].items() ^ shapes[1].items()}):
        raise reader.error(f"its settings do not give its weights {', '.join(changed)}")


def _build(reader: Reader, saved: Mapping[str, Any], parts: Mapping[str, Any]) -> Link:
    settings = {key: value for key, value in saved.items() if key not in parts}
    grid = reader.at("grid").convert(Grid, settings.pop("grid", None))
    reader = reader.knowing(grid=grid)
    # New networks draw their first weights, which must not disturb the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        arguments = reader.arguments(Link, settings, parts) | dict(parts)
    if "estimator" not in parts and is_replaced(
        arguments.get("estimator"), arguments.get("detector")
    ):
        # Release 0.1 saved such an estimator, and never used it to detect.
        warn(f"{reader.source}: its estimator is left out, since refine_channel_at replaces it")
        del arguments["estimator"]
    return reader.call(Link, **arguments)


def _load(
    path: Path, description: dict[str, Any], tensors: dict[str, Tensor], parts: dict[str, Any]
) -> Link:
    reader = Reader(str(path), "link", tensors=tensors)
    link = _build(reader, description["link"], parts)
    link = link.double() if description.get("double") else link
    state, expected = {}, link.state_dict()
    for key, value in tensors.items():
        if key.startswith("weights."):
            name = key.removeprefix("weights.")
            is_complex = name in expected and expected[name].is_complex()
            state[name] = torch.view_as_complex(value) if is_complex else value
    try:
        link.load_state_dict(state)
    except RuntimeError as error:
        raise reader.error(f"the weights do not fit: {error}") from None
    _restore_marks(link, reader, description, parts)
    return link.eval()


def _restore_marks(
    link: Link, reader: Reader, description: dict[str, Any], parts: dict[str, Any]
) -> None:
    """Tell the loaded detector what its weights were trained on."""
    mixture = reader.at("mixture").convert(dict[str, list[Any]], description.get("mixture"))
    mark_as_mixed(link, mixture)
    if isinstance(link.detector, NeuralDetector) and mixture:
        # The saved link is only one of those that the weights were trained on.
        link.detector.needs_shared_variances = bool(description.get("needs_shared_variances"))
    elif isinstance(link.detector, NeuralDetector):
        # The weights were trained on the saved link, whatever parts replace its own now.
        own = {
            name: parts[name] for name in parts if names_own_class(description["link"].get(name))
        }
        saved = link if len(own) == len(parts) else _build(reader, description["link"], own)
        mark_as_trained(saved)
        link.detector.needs_shared_variances = bool(
            description.get("needs_shared_variances")
            or getattr(saved.detector, "needs_shared_variances", False)
        )
    distortion = getattr(link.detector, "distortion", None)
    if isinstance(distortion, LearnedDistortion) and mixture:
        amplifiers = mixture.get("amplifiers", [])
        distortion.trained_behind = amplifiers[0] if len(amplifiers) == 1 else None
    elif isinstance(distortion, LearnedDistortion):
        with contextlib.suppress(KeyError, TypeError):  # Only training writes this info.
            distortion.trained_behind = description["info"]["recipe"]["scenario"]["amplifier"]


def model_info(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `info` that a model was saved with. Training stores its recipe, seed and time there."""
    return dict(_read(name_or_path)[1].get("info", {}))


def _read(name_or_path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any], dict[str, Tensor]]:
    path = find_file(name_or_path, "models", ".safetensors", "model")
    if path.stat().st_size > _LARGEST_FILE:
        size = path.stat().st_size / 2**30
        raise ValueError(f"{path} would need {size:,.1f} GiB, and a model file may have 4 GiB")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = (file.metadata() or {}).get(_HEADER_KEY)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a model file ({error})") from None
    if header is None:
        raise ValueError(f"{path} holds weights, but was not written by otfs_torch.save_model")
    try:
        description = json.loads(header)
    except (ValueError, RecursionError):
        description = None
    if isinstance(description, dict):
        Reader(str(path)).without_version(description, _FORMAT_VERSION)
    if not isinstance(description, dict) or not _is_intact(description, tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksums")
    return path, description, tensors


def _is_intact(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> bool:
    return (
        isinstance(description.get("link"), dict)
        and description.get("checksum") == checksum(tensors)
        and description.get("link_checksum") == _link_checksum(description)
    )


def _link_checksum(description: Mapping[str, Any]) -> str:
    text = json.dumps([description["link"], description.get("double")], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _checked_info(info: Mapping[str, Any] | None) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(dict(info or {}))))
    except (TypeError, ValueError) as error:
        raise TypeError(f"info must be a mapping of JSON data ({error})") from None


def checksum(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        values = tensors[name].detach().cpu().resolve_conj().contiguous().reshape(-1)
        digest.update(values.view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
