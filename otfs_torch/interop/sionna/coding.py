"""Links with Sionna's 5G LDPC code, and detection that iterates with its decoder."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_bits, check_count, check_number, check_steps, check_type
from otfs_torch._config.classes import parameters_of
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.interop._extras import import_sionna
from otfs_torch.interop.sionna.code_blocks import (
    HIGHEST_RATE,
    LOWEST_RATE,
    Segmentation,
    block_encoder,
    segment,
    segment_payload,
)
from otfs_torch.link import Link

_LARGEST_LLR = 20.0
# Sionna clips its outputs too. They must stay above the inputs, or nothing extrinsic would remain.
_DECODER_CLIP = 100.0
_SETTLED_LLR = 8.0
_ITERATIONS_PER_LOOK = 2
# On a CPU, Sionna's decoder is fastest on batches that fit the cache.
_BITS_PER_CPU_BATCH = 2**15
# An object of its own, so that `is` tells it from a 0.5 that was given on purpose. A subclass of
# float would do that too, but LightningCLI could not write it to a config file.
_UNSTATED_RATE = float("0.5")


@dataclass(frozen=True)
class LDPCCode:
    """The settings of a 5G NR LDPC code (3GPP TS 38.212). It needs the `sionna` extra.

    Args:
        rate: information bits over coded bits, from 0.2 to 0.92. It is None if only
            `information_bits` is given.
        iterations: the most steps of belief propagation in one decoding. A block stops early once
            its information bits are all certain and no longer change.
        rounds: how many times the detector runs again, with the decoder's LLRs as its prior.
        information_bits: exactly this many in each frame, so that the rate follows from the link.
            A `rate` that is given too must agree with it.
        per_stream: give each of a link's `num_tx` streams code blocks of its own, as separate users
            need. The information bits then go stream by stream, and each has an equal share.
    """

    rate: float | None = _UNSTATED_RATE
    iterations: int = 20
    rounds: int = 0
    information_bits: int | None = None
    per_stream: bool = False

    def __post_init__(self) -> None:
        if self.rate is _UNSTATED_RATE:
            object.__setattr__(self, "rate", 0.5 if self.information_bits is None else None)
        if self.information_bits is not None:
            bits = check_count("information_bits", self.information_bits)
            object.__setattr__(self, "information_bits", bits)
        elif self.rate is None:
            raise ValueError("a code needs a rate or information_bits, and both are None")
        if self.rate is not None:
            check_number("rate", self.rate, minimum=LOWEST_RATE, maximum=HIGHEST_RATE)
        check_steps("iterations", self.iterations)
        check_steps("rounds", self.rounds, 0)
        check_type("per_stream", self.per_stream, bool)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `information_bits` and `per_stream` out while they are not set."""
        return {name: ... for name in ("information_bits", "per_stream") if not getattr(self, name)}


class CodedLink(nn.Module):
    """A `Link` whose frames each carry LDPC code blocks, interleaved over the whole frame.

    A frame is one block, or several equal ones if it is longer than the standard allows. With
    antennas the blocks span all streams, unless the code is `per_stream`, and waveforms have the
    link's antenna axis.

    Args:
        link: OTFS or OFDM, classical or learned.
        code: `LDPCCode()` by default.

    Attributes:
        num_bits: the information bits in one frame.
    """

    def __init__(self, link: Link, code: LDPCCode | None = None) -> None:
        super().__init__()
        self.link, self.code = link, LDPCCode() if code is None else code
        check_type("link", link, Link)
        check_type("code", self.code, LDPCCode)
        self.num_bits = self._codec(link.constellation.zeros().device).num_bits

    def encode(self, bits: Tensor) -> Tensor:
        """Information bits `[..., num_bits]` to the link's bits `[..., link.num_bits]`."""
        check_type("bits", bits, Tensor)
        if bits.shape[-1:] != (self.num_bits,):
            raise ValueError(f"bits must have shape [..., {self.num_bits}], got {list(bits.shape)}")
        if self.link.check_values:
            check_bits("bits", bits)
        return self._codec(bits.device).encode(bits)

    def decode(self, llr: Tensor) -> Tensor:
        """The link's LLRs `[..., link.num_bits]` to the information bits' `[..., num_bits]`."""
        check_type("llr", llr, Tensor)
        if llr.shape[-1:] != (self.link.num_bits,):
            raise ValueError(
                f"llr must have shape [..., {self.link.num_bits}], got {list(llr.shape)}"
            )
        return self._codec(llr.device).decode(llr)

    def transmit(self, bits: Tensor, channel: AnyChannel | None = None) -> Tensor:
        """Information bits `[..., num_bits]` to the waveform `[..., T]`."""
        return self.link.transmit(self.encode(bits), channel)

    def receive(
        self,
        received: Tensor,
        channel: AnyChannel | None = None,
        noise_var: float | Tensor | None = None,
    ) -> Tensor:
        """The waveform `[..., T]` to LLRs `[..., num_bits]`. See `Link.receive`."""
        llr = self.link.receive(received, channel, noise_var)
        for _ in range(self.code.rounds):
            prior = self._codec(llr.device).extrinsic(llr)
            llr = self.link.receive(received, channel, noise_var, prior) - prior
        return self.decode(llr)

    def detect(
        self,
        received: Tensor,
        channel: AnyChannel | None = None,
        noise_var: float | Tensor | None = None,
        *,
        all_layers: bool = False,
    ) -> Tensor:
        """The detector's LLRs in each of its P = `rounds + 1` passes, `[P, ..., link.num_bits]`.

        The first pass owes nothing to the code. Each later one has its prior taken off, and
        `decode` of the last is what `receive` gives. No gradient passes through the decoder. With
        `all_layers`, each pass gives the LLRs of all the detector's layers, in order.
        """
        # A subclass of `Link` may not take the argument.
        layered = all_layers and "all_layers" in parameters_of(self.link.receive)

        def run(*prior: Tensor) -> Tensor:
            if layered:
                return self.link.receive(received, channel, noise_var, *prior, all_layers=True)
            return self.link.receive(received, channel, noise_var, *prior).unsqueeze(0)

        passes = [run()]
        for _ in range(self.code.rounds):
            prior = self._codec(received.device).extrinsic(passes[-1][-1].detach())
            passes.append(run(prior) - prior)
        return torch.cat(passes)

    def forward(
        self,
        received: Tensor,
        channel: AnyChannel | None = None,
        noise_var: float | Tensor | None = None,
    ) -> Tensor:
        """The same as `receive`."""
        return self.receive(received, channel, noise_var)

    def _codec(self, device: torch.device) -> "_Codec":
        code, bits = self.code, self.code.information_bits
        streams = (self.link.num_tx or 1) if code.per_stream else 1
        if bits is not None and bits % streams:
            raise ValueError(
                f"information_bits={bits} counts all {streams} streams of a frame, so with "
                f"per_stream it must be a multiple of {streams}"
            )
        return _codec(self.link.num_bits, code.rate, bits, code.iterations, device, streams)

    def extra_repr(self) -> str:
        return repr(self.code)


class _Codec:
    """Sionna's blocks for one frame length and device.

    Each of the frame's `streams` equal parts is coded and interleaved on its own. The few bits past
    a part's last block are 0, and so are the few that fill it up.
    """

    def __init__(
        self,
        length: int,
        rate: float | None,
        bits: int | None,
        iterations: int,
        device: torch.device,
        streams: int = 1,
    ) -> None:
        length, bits = length // streams, bits and bits // streams
        try:
            self.blocks, self.k, self._n = _segmentation(length, rate, bits)
        except ValueError as error:
            if streams == 1:
                raise
            raise ValueError(f"in each of the {streams} streams, {error}") from None
        self._streams, self._payload = streams, bits or self.blocks * self.k
        self.num_bits = streams * self._payload
        ldpc, where = import_sionna().fec.ldpc, {"precision": "single", "device": str(device)}
        self._encoder = block_encoder(self.k, self._n, check_input=False, **where)
        decoder = functools.partial(
            ldpc.LDPC5GDecoder, hard_out=False, return_state=True, llr_max=_DECODER_CLIP, **where
        )
        self._iterations = iterations
        self._to_information = functools.partial(self._propagate, decoder(self._encoder))
        self._to_codeword = functools.partial(
            self._propagate, decoder(self._encoder, return_infobits=False)
        )
        # NumPy promises that this generator's stream never changes.
        self._order = torch.from_numpy(np.random.RandomState(0).permutation(length)).to(device)
        self._inverse = self._order.argsort()

    def encode(self, bits: Tensor) -> Tensor:
        bits = nn.functional.pad(self._by_stream(bits), (0, self.blocks * self.k - self._payload))
        return self._interleaved(self._by_block(self._encoder, bits, self.k, self._n))

    def decode(self, llr: Tensor) -> Tensor:
        filled = self._by_block(self._to_information, self._deinterleaved(llr), self._n, self.k)
        return filled[..., : self._payload].flatten(-2)

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code says of each of the link's bits, without that bit's own LLR."""
        llr = self._deinterleaved(llr)
        extrinsic = self._by_block(self._to_codeword, llr, self._n, self._n) - llr
        return self._interleaved(extrinsic.clamp(-_LARGEST_LLR, _LARGEST_LLR))

    def _propagate(self, decoder: Any, llr: Tensor) -> Tensor:
        if llr.is_cpu and len(llr) > (most := max(1, _BITS_PER_CPU_BATCH // self._n)):
            return torch.cat([self._propagate(decoder, part) for part in llr.split(most)])
        steps = range(0, self._iterations, _ITERATIONS_PER_LOOK)
        counts = [min(_ITERATIONS_PER_LOOK, self._iterations - done) for done in steps]
        result, messages = decoder(llr, num_iter=counts[0])
        active = torch.arange(len(llr), device=llr.device)
        for count in counts[1:]:
            latest, messages = decoder(llr[active], num_iter=count, msg_v2c=messages)
            agreement = (latest * result[active].sign())[:, : self.k]
            result = result.index_copy(0, active, latest)
            unsettled = agreement.amin(-1) < _SETTLED_LLR
            active, messages = active[unsettled], messages[unsettled]
            if not len(active):
                break
        return cast(Tensor, result)

    def _by_block(
        self, block: Callable[[Tensor], Tensor], values: Tensor, taken: int, given: int
    ) -> Tensor:
        shape = (*values.shape[:-1], self.blocks * given)
        if not values.numel():
            return values.new_zeros(shape)
        return block(values.reshape(-1, taken).float()).reshape(shape).to(values.dtype)

    def _by_stream(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self._streams, values.shape[-1] // self._streams))

    def _interleaved(self, values: Tensor) -> Tensor:
        spare = len(self._order) - values.shape[-1]
        return nn.functional.pad(values, (0, spare))[..., self._order].flatten(-2)

    def _deinterleaved(self, llr: Tensor) -> Tensor:
        # One NaN would make Sionna's decoder return zeros without a word.
        if llr.isnan().any():
            raise ValueError(f"llr must not be NaN, got {int(llr.isnan().sum())} that are")
        coded = self._by_stream(llr)[..., self._inverse[: self.blocks * self._n]]
        return coded.clamp(-_LARGEST_LLR, _LARGEST_LLR)


def _segmentation(length: int, rate: float | None, bits: int | None) -> Segmentation:
    if bits is None:
        assert rate is not None
        return segment(length, rate)
    cut = segment_payload(length, bits)
    # Each block may round its share of the rate.
    if rate is not None and abs(bits - rate * length) >= cut.blocks:
        raise ValueError(
            f"rate={rate:g} and information_bits={bits} disagree: in a frame of {length} bits, "
            f"those are rate {bits / length:.4g}; give one of the two"
        )
    return cut


_codec = functools.lru_cache(maxsize=32)(_Codec)
