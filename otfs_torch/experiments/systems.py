"""Links built from a scenario and a few settings."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_type, warn
from otfs_torch._config import Reader, describe
from otfs_torch._config.classes import parameters_of
from otfs_torch._config.describing import with_saved_arguments
from otfs_torch.channel.descriptions import check_roll_off
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.detectors.bounds import matched_filter_llr
from otfs_torch.detectors.ep import EPDetector
from otfs_torch.estimation.estimators import LMMSEEstimator
from otfs_torch.experiments.antennas import antennas_of, check_same_antennas
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.paddings import PADDING_KEYS, expecting, on_grid, roll_off_of
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.grid import Grid
from otfs_torch.interop import CodedLink, LDPCCode
from otfs_torch.learned.neural import NeuralDetector
from otfs_torch.link import Link
from otfs_torch.link_parts import has_weights
from otfs_torch.model_files import (
    load_model,
    mark_as_mixed,
    own_parts,
    saved_settings,
    takes_order,
    trained_mixture,
)
from otfs_torch.modem.pilots import Pilot

_MODEL_PARTS = ("constellation", "detector", "precoder", "estimator")
_SYSTEM_KEYS = ("known_channel", "known_noise", "bound", "code", "roll_off")


@dataclass(frozen=True)
class System:
    """A link in a benchmark, with what its receiver is told.

    Args:
        link: transmitter and receiver.
        known_channel: give the true channel to a link that could estimate it from its pilot.
        known_noise: give it the noise variance; a link with a pilot can estimate that too.
        bound: not a receiver, but the matched-filter bound: each symbol is detected with the
            channel and all the other symbols known, with ideal hardware and only thermal noise.
        code: an LDPC code over each frame. The system's bits are then its information bits.
        roll_off: its samples are sent and received with root-raised-cosine pulses of this roll-off,
            in place of the scenario's; see `Paths`. It meets the same paths, gains included.
    """

    link: Link
    known_channel: bool = False
    known_noise: bool = True
    bound: bool = False
    code: LDPCCode | None = None
    roll_off: float | None = None

    def __post_init__(self) -> None:
        check_type("link", self.link, Link)
        if self.roll_off is not None:
            check_roll_off(self.roll_off)
        # A missing extra, or a frame too short for the code, should show now.
        self._ends()

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `roll_off` out unless it is set."""
        return {"roll_off": ...} if self.roll_off is None else {}

    @property
    def num_bits(self) -> int:
        """The information bits in one frame."""
        return self._ends().num_bits

    @property
    def num_streams(self) -> int:
        """Into how many equal runs, one for each stream, the information bits fall.

        It is 1 behind a code that spans the streams.
        """
        if self.link.num_tx is None:
            return 1
        return self.link.num_tx if self.code is None or self.code.per_stream else 1

    def transmit(self, frames: Frames) -> Tensor:
        """The waveforms `[B, T]`, or `[B, tx, T]`, that carry `frames.bits`."""
        return self._ends().transmit(frames.bits.to(frames.noise_var.dtype), frames.channel)

    def receive(self, received: Tensor, frames: Frames, *, all_layers: bool = False) -> Tensor:
        """LLRs `[B, num_bits]`, or with `all_layers` those of each layer, as for `Link.receive`.

        Only the bound sees the sent bits.
        """
        receive, told = self._ends().receive, (received, *self._told(frames))
        # A coded link has no layers, and a subclass of `Link` may not take the argument.
        if all_layers and not self.bound and "all_layers" in parameters_of(receive):
            return self.link.receive(*told, all_layers=True)
        llr = self.decode(self._bound(frames, received.dtype)) if self.bound else receive(*told)
        return llr.unsqueeze(0) if all_layers else llr

    def encode(self, bits: Tensor) -> Tensor:
        """Information bits `[B, num_bits]` to the link's bits `[B, link.num_bits]`."""
        ends = self._ends()
        return ends.encode(bits) if isinstance(ends, CodedLink) else bits

    def detect(self, received: Tensor, frames: Frames, *, all_layers: bool = False) -> Tensor:
        """LLRs of the link's bits before decoding, `[P, B, link.num_bits]`.

        P counts the detector's passes, or all their layers, as for `CodedLink.detect`.
        """
        ends = self._ends()
        if self.bound:
            return self._bound(frames, received.dtype).unsqueeze(0)
        if isinstance(ends, CodedLink):
            return ends.detect(received, *self._told(frames), all_layers=all_layers)
        llr = self.receive(received, frames, all_layers=all_layers)
        return llr if all_layers else llr.unsqueeze(0)

    def decode(self, llr: Tensor) -> Tensor:
        """The link's LLRs `[B, link.num_bits]` to the information bits' `[B, num_bits]`."""
        ends = self._ends()
        return ends.decode(llr) if isinstance(ends, CodedLink) else llr

    def channel_for(self, frames: Frames) -> AnyChannel | None:
        """The channel that the link is told of."""
        return frames.channel if self.known_channel or self.link.pilot is None else None

    def _told(self, frames: Frames) -> tuple[AnyChannel | None, Tensor | None]:
        return self.channel_for(frames), frames.told_noise_var if self.known_noise else None

    def _ends(self) -> Link | CodedLink:
        return self.link if self.code is None else CodedLink(self.link, self.code)

    def _bound(self, frames: Frames, dtype: torch.dtype) -> Tensor:
        constellation = self.link.constellation
        symbols = constellation(self.encode(frames.bits))
        operator = self.link.operator(frames.channel, dtype)
        return matched_filter_llr(operator, constellation, symbols, frames.noise, frames.noise_var)


def code_for(scenario: Scenario, code: LDPCCode | None) -> LDPCCode | None:
    """Separate users cannot share a code block, so in an uplink each gets its own."""
    if isinstance(code, LDPCCode) and scenario.is_uplink:
        return dataclasses.replace(code, per_stream=True)
    return code


def with_payload(system: System, scenario: Scenario) -> System:
    """`system` with `code_for` the scenario, and the sweep's `information_bits` for its rate."""
    bits, code = scenario.benchmark.information_bits, code_for(scenario, system.code)
    if bits is None or code is None:
        return system if code is system.code else dataclasses.replace(system, code=code)
    if code.information_bits not in (None, bits):
        raise ValueError(
            f"its code has information_bits={code.information_bits}, and "
            f"benchmark.information_bits holds every coded system at {bits}"
        )
    return dataclasses.replace(
        system, code=dataclasses.replace(code, rate=None, information_bits=bits)
    )


def as_settings(system: Any) -> Mapping[str, Any]:
    """A system's settings, for which a detector alone may stand."""
    return system if isinstance(system, Mapping) else {"detector": system}


def build_system(scenario: Scenario, settings: Mapping[str, Any], reader: Reader) -> System:
    """`settings` holds the arguments of `System`, a padding, and what `build_link` takes."""
    padding = {key: settings[key] for key in PADDING_KEYS if key in settings}
    if not padding and "waveform" not in settings:
        padding = _padding_of_model(settings.get("model"), scenario.grid, reader)
    grid = reader.build(Grid, {**describe(scenario.grid), **padding})
    roll_off = reader.at("roll_off").convert(float | None, settings.get("roll_off"))
    if roll_off is not None:
        reader.call(check_roll_off, roll_off)
    scenario = reader.call(on_grid, scenario, grid, roll_off=roll_off)
    own = {key: settings[key] for key in _SYSTEM_KEYS if key in settings}
    of_link = {k: v for k, v in settings.items() if k not in own and k not in PADDING_KEYS}
    link = build_link(scenario, of_link, reader)
    system = reader.build(System, own, link=link)
    unused: dict[str, object] = {"detector": EPDetector()} if system.bound else {}
    if system.bound or system.known_channel:
        unused["estimator"] = LMMSEEstimator()
    for key, default in unused.items():
        if settings.get(key) is not None and describe(getattr(link, key)) != describe(default):
            warn(str(reader.at(key).error("this has no effect, given what the system is told")))
    return system


def build_link(scenario: Scenario, settings: Mapping[str, Any], reader: Reader) -> Link:
    """The scenario's plain link, with `settings` replacing arguments of `Link`.

    `model` names a model whose parts to start from. A part that `settings` also names is built
    anew, and takes the model's weights that it shares. The pilot, and a constellation that the
    scenario names, are the scenario's unless the model's have weights. Unless the pilot names a
    `roll_off`, it expects the channel's. The antennas are the scenario's, whatever the model's are.
    """
    settings = dict(settings)
    source = settings.pop("model", None)
    mask = scenario.mask
    reader = reader.knowing(
        grid=scenario.grid,
        order=scenario.order,
        amplifier=scenario.amplifier,
        start_from=scenario.constellation,
        **(mask.context(scenario.grid) if mask else {}),
    )
    if source is not None and not isinstance(source, (str, os.PathLike)):
        raise reader.at("model").error(f"expected a model's name or path, got {source!r}")
    saved = {} if source is None else reader.at("model").call(own_parts, source)
    for name in saved.keys() & settings.keys():
        settings[name] = with_saved_arguments(settings[name], saved[name])
    arguments = _link_arguments(settings, reader)
    # A pilot may have weights, which one system's training must not change for the others.
    pilot = copy.deepcopy(scenario.pilot)
    defaults: dict[str, Any] = {"constellation": scenario.plain_constellation(), "pilot": pilot}
    # A model file cannot build a user's own part, so it needs the one that the settings name.
    named = {"pilot": pilot, **arguments} if pilot else arguments
    own = {name: named[name] for name in saved if name in named}
    model = None if source is None else _load(source, scenario, own, reader.at("model"))
    if model is not None:
        defaults.update({name: getattr(model, name) for name in _MODEL_PARTS})
        defaults.update(model.constructor_arguments(), waveform=model.waveform)
        defaults.update(trainable_pulses=model.trainable_pulses)
        is_other = scenario.constellation is not None or model.constellation.order != scenario.order
        if is_other and not has_weights(model.constellation):
            defaults["constellation"] = scenario.plain_constellation()
        if has_weights(model.pilot):
            defaults["pilot"] = model.pilot
        if arguments.get("pilot", defaults["pilot"]) is None:
            defaults["estimator"] = None
        if model.pilot is not None and defaults["pilot"] is None and "pilot" not in arguments:
            lost = (
                "the model was trained to estimate the channel, and here it has no pilot and gets "
                "the true one; give the scenario or the system a pilot, or write pilot: null"
            )
            warn(str(reader.at("model").error(lost)))
    if mask is not None and "precoder" not in arguments and defaults.get("precoder") is None:
        defaults["precoder"] = reader.call(mask.plain_precoder, scenario.grid)
    of_antennas = ("num_tx", "num_rx")
    defaults = {name: part for name, part in defaults.items() if name not in of_antennas}
    parts = {**defaults, **antennas_of(scenario), **arguments}
    if isinstance(pilot := parts["pilot"], Pilot) and not pilot.roll_off:
        parts["pilot"] = expecting(pilot, roll_off_of(scenario.channel))
    link = reader.call(Link, **parts)
    reader.call(check_same_antennas, link, scenario)
    if model is not None:
        _copy_shared_weights(model, link, reader.at("model"))
    return link


def _padding_of_model(source: Any, grid: Grid, reader: Reader) -> dict[str, Any]:
    """A model of chirps has one prefix, whatever the scenario's other systems have."""
    if not isinstance(source, (str, os.PathLike)) or grid.padding == "rcp":
        return {}
    waveform = reader.at("model").call(saved_settings, source).get("waveform")
    name = waveform.get("type") if isinstance(waveform, Mapping) else waveform
    return {"padding": "rcp"} if str(name).lower() in ("afdm", "ocdm") else {}


def _link_arguments(settings: Mapping[str, Any], reader: Reader) -> dict[str, Any]:
    """The constellation is built first, since a learned detector is built for its order."""
    rest = dict(settings)
    first = {"constellation": rest.pop("constellation")} if "constellation" in rest else {}
    arguments = reader.arguments(Link, first, {})
    order = getattr(arguments.get("constellation"), "order", None)
    return arguments | reader.knowing(order=order).arguments(Link, rest, {})


def _load(source: Any, scenario: Scenario, own: Mapping[str, Any], reader: Reader) -> Link:
    model = reader.call(load_model, source, **own)
    if not takes_order(model, scenario.order):
        raise reader.error(
            f"the model was trained with {model.constellation.order} points, and the scenario has "
            f"order {scenario.order}"
        )
    if model.precoder is not None and model.grid != scenario.grid:
        raise reader.error(f"its precoder fits {model.grid}, and the scenario has {scenario.grid}")
    return model


def _copy_shared_weights(model: Link, link: Link, reader: Reader) -> None:
    if isinstance(model.detector, NeuralDetector) and isinstance(link.detector, NeuralDetector):
        link.detector.needs_shared_variances = model.detector.needs_shared_variances
        mark_as_mixed(link, trained_mixture(model))
    saved = model.state_dict()
    with torch.no_grad():
        for name, weight in link.state_dict().items():
            if name in saved and saved[name].shape != weight.shape:
                raise reader.error(
                    f"its weight {name} has shape {list(saved[name].shape)}, and the settings ask "
                    f"for {list(weight.shape)}"
                )
            if name in saved:
                weight.copy_(saved[name])
