import math

import pytest
import torch

from otfs_torch.experiments import (
    BitErrorRate,
    BitwiseMutualInformation,
    FrameErrorRate,
    SymbolErrorRate,
)

BITS = torch.tensor([[0, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]])
# Magnitudes below 1, which a metric for probabilities would misread. Three bits are wrong.
LLR = torch.tensor([[0.3, -0.2, 0.1, -0.4], [0.2, 0.3, -0.1, 0.9], [-0.1, -0.2, -0.3, 0.4]])


@pytest.mark.parametrize(
    ("metric", "errors", "total"),
    [(BitErrorRate(), 3, 12), (SymbolErrorRate(2), 2, 6), (FrameErrorRate(), 2, 3)],
)
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
def test_counts_add_up_over_updates(metric, errors, total, dtype):
    metric.reset()
    metric.update(LLR[:1], BITS[:1].to(dtype))
    metric.update(LLR[1:], BITS[1:].to(dtype))
    assert (metric.errors, metric.total, metric.compute()) == (errors, total, errors / total)


def test_one_error_past_the_range_of_float32_is_counted_exactly():
    count = 2**24 + 1
    llr, bits = torch.full((count,), -1.0), torch.zeros(count, dtype=torch.bool)
    llr[-1] = 1
    metric = BitErrorRate().float()
    metric.update(llr, bits)
    assert (metric.errors.item(), metric.total.item()) == (1, count)
    assert metric.compute().item() == 1 / count
    metric.update(-llr, bits)
    assert metric.errors.item() == count
    assert metric.errors.dtype == metric.total.dtype == torch.int64


def test_information_of_a_binary_symmetric_channel_is_its_capacity():
    bits = torch.randint(2, (1000,))
    llr = (2.0 * bits - 1) * math.log(9)
    llr[:100] *= -1
    capacity = 1 + 0.1 * math.log2(0.1) + 0.9 * math.log2(0.9)
    assert BitwiseMutualInformation()(llr, bits).item() == pytest.approx(capacity, abs=1e-6)
    assert BitwiseMutualInformation()(20 * llr, bits) < 0


@pytest.mark.parametrize(
    ("llr", "bits", "message"),
    [
        (LLR, BITS[0], r"\[3, 4\] and \[4\]"),
        (LLR, 2 * BITS, "bits must be 0 or 1, got 2"),
        (LLR * torch.nan, BITS, "llr must not be NaN"),
        (BITS, LLR, "swapped"),
    ],
)
@pytest.mark.parametrize("kind", [BitErrorRate, BitwiseMutualInformation])
def test_bad_input_is_named(kind, llr, bits, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind().update(llr, bits)


def test_symbols_must_divide_the_frame():
    with pytest.raises(ValueError, match=r"K·3\], got \[3, 4\]"):
        SymbolErrorRate(3).update(LLR, BITS)
