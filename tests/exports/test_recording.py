"""Recording and rolling, on small functions that users' parts might hold."""

import numpy as np
import pytest
import torch
from recorded_blocks import count_operations, recorded

from otfs_torch.interop.programs.recorder import NotExportable, record

WEIGHTS = torch.randn(60, 4, generator=torch.Generator().manual_seed(1))


def slices(x):
    out = torch.zeros(3, 4)
    column = out[:, 1]
    out[:, 1:3] = x[:, :2]
    out.T[1] += x[:, 3]
    out[x > 1] = 7
    return out * column.unsqueeze(-1)


def in_place(x):
    y = x.clone()
    before, row = y + 0, y[0]
    y.mul_(2).add_(x.double())
    return before + y * row + (y + 0)


def conjugates(x):
    z = torch.complex(x, x.flip(0))
    return (z.conj() * z.mH.mT.roll(1, 0) * torch.tensor([1j, 2, 3, 4]).conj()).conj().imag


def whole_and_real(x):
    steps = (4 * x).long()
    return (steps + 1) // 2 + (steps + 1.0) / 2


def weights_by_step(x):
    for weight in WEIGHTS:
        x = (x * weight + 1).tanh()
    return x


def momentum(x):
    """Each step needs the last two, and the result needs one from the middle and the input."""
    history = [x.cos(), x.sin()]
    for weight in WEIGHTS:
        history.append((weight * history[-1] - 0.5 * history[-2] + x).tanh())
    return history[-1] + history[-3] + history[50] + x


def late_constant(x):
    """What the later steps share is made in the fifth."""
    shared = x
    for step, weight in enumerate(WEIGHTS):
        x = (x * weight + shared).tanh()
        shared = x if step == 4 else shared
    return x


def numbers_by_step(x):
    for step in range(60):
        x = (x * (1 + step / 60) + 0.1).sin()
    return x


ROLLED = [weights_by_step, momentum, late_constant]


@pytest.mark.parametrize(
    "function", [slices, in_place, conjugates, whole_and_real, numbers_by_step, *ROLLED]
)
def test_the_recording_computes_the_same_on_other_inputs(function):
    run, other = recorded(function, {"x": torch.randn(3, 4)}), torch.randn(3, 4)
    assert torch.equal(run(other), function(other))
    assert function not in ROLLED or count_operations(run.block) < 60


def test_constants_and_repeats_cost_no_operation():
    def function(x):
        x.exp()
        return x.sin() * WEIGHTS.cumsum(0).cos()[0] + x.sin().flatten().view(3, 4)

    assert len(record(function, {"x": torch.randn(3, 4)}).operations) == 3


def into_the_real_part(x):
    z = torch.complex(x, x)
    z.real[0] = 0
    return z


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x if x.sum() > 0 else -x, "steers"),
        (lambda x: x * x.max().item(), "steers"),
        (lambda x: x * torch.allclose(x, x.flip(0)), "steers"),
        (lambda x: x * torch.tensor([x[0, 0]]), "torch.stack"),
        (lambda x: x[x > 0], "shape"),
        (lambda x: x.nonzero(), "shape"),
        (lambda x: torch.where(x > 0)[0], "shape"),
        (lambda x: x.unique(), "shape"),
        (lambda x: torch.tensor(x.T.tolist()), "tolist"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "numpy"),
        (lambda x: x + torch.randn(4), "random"),
        (lambda x: torch.nn.functional.dropout(x), "random"),
        (lambda x: torch.add(x, 1, out=torch.empty(3, 4)), "writes"),
        (into_the_real_part, "real or imaginary"),
    ],
)
def test_what_no_fixed_sequence_stands_for_is_refused(function, message):
    with pytest.raises(NotExportable, match=message):
        record(function, {"x": torch.randn(3, 4)})


def test_layers_with_their_dropout_switched_off_are_not_random():
    layers = torch.nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), torch.nn.GRU(4, 4)
    network, other = torch.nn.Sequential(*layers).eval(), torch.randn(2, 3, 4)
    run = recorded(lambda x: network(x)[0], {"x": torch.randn(2, 3, 4)})
    torch.testing.assert_close(run(other), network(other)[0])
