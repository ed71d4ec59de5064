"""The public LMMSE step and the operator's interface, against dense algebra."""

import pytest
import torch
from explicit_sums import assert_adjoint, assert_near, randn
from link_cases import FRAMES, make_channel

import otfs_torch as ot

NOISE_VAR = 0.05


def problem(padding="cp", waveform="otfs", shape=(8, 6), frames=2):
    grid = ot.Grid(*shape, padding, 2)
    operator = ot.Link(grid, waveform=waveform).operator(make_channel("whole", grid, frames))
    x = randn(frames, operator.num_symbols)
    y = operator(x)
    return operator, x, y + NOISE_VAR**0.5 * torch.randn_like(y)


def by_definition(operator, y, mean, variance):
    """For each symbol, the LMMSE estimate under the priors of all the others but not its own."""
    matrix = operator.to_dense()
    unexplained = y.flatten(1) - (matrix @ mean.unsqueeze(-1)).squeeze(-1)
    covariance = (matrix * variance.unsqueeze(1)) @ matrix.mH + NOISE_VAR * torch.eye(
        len(matrix[0])
    )
    estimates, errors = [], []
    for i, column in enumerate(matrix.unbind(-1)):
        own = variance[:, i, None, None] * column.unsqueeze(-1) * column.conj().unsqueeze(1)
        weights = torch.linalg.solve(covariance - own, column).conj()
        errors.append(1 / (weights * column).sum(-1).real)
        estimates.append(mean[:, i] + (weights * unexplained).sum(-1) * errors[-1])
    return torch.stack(estimates, -1), torch.stack(errors, -1)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
def test_a_step_leaves_each_symbols_own_prior_out(padding, waveform):
    operator, x, y = problem(padding, waveform)
    mean, variance = randn(*x.shape), torch.rand(x.shape).double() + 0.01
    found = ot.Equalizer(operator, NOISE_VAR)(y, mean, variance)
    for actual, expected in zip(found, by_definition(operator, y, mean, variance), strict=True):
        assert_near(actual, expected, 1e-6)


@pytest.mark.parametrize("solver", ["blocks", "cg"])
@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_the_larger_solvers_are_unbiased_and_know_their_error(solver, waveform):
    operator, _, _ = problem("cp", waveform, (32, 16), frames=16)
    mean, variance = randn(16, 512), torch.tensor([0.1, 0.4]).double().repeat_interleave(256)
    unknown = variance.sqrt() * randn(16, 512)
    y = operator(mean + unknown)
    y = y + NOISE_VAR**0.5 * torch.randn_like(y)
    estimate, error_var = ot.Equalizer(operator, NOISE_VAR, solver=solver)(y, mean, variance)
    assert estimate.shape == error_var.shape == (16, 512)
    error = (estimate - mean - unknown) / error_var.sqrt()
    assert error.abs().square().mean() == pytest.approx(1, abs=0.1)
    # What a biased estimate keeps of its prior shows as an error along the unknown part.
    assert (error * (unknown / variance.sqrt()).conj()).mean().abs() < 0.05


def test_known_rows_beside_unknown_ones_keep_an_estimate_of_their_own():
    operator, _, _ = problem(shape=(64, 16), frames=8)
    mean, variance = randn(8, 1024), (torch.arange(1024) < 512).double()
    x = mean + variance * randn(8, 1024)
    y = operator(x)
    y = y + 0.1 * torch.randn_like(y)
    estimate, error_var = ot.Equalizer(operator, 0.01)(y, mean, variance)
    assert 0.8 < ((estimate - x).abs().square() / error_var)[:, 512:].mean() < 1.5


@pytest.mark.parametrize("solver", ["dense", "blocks", "cg"])
def test_every_form_of_a_variance_means_the_same(solver):
    operator, x, y = problem()
    equalizer = ot.Equalizer(operator, NOISE_VAR, solver=solver, tolerance=1e-8)
    expected = equalizer(y, x[0] * 0, 0.3)
    for shape in [(), (1,), (2, 1), (48,), (2, 48)]:
        found = equalizer(y, None, torch.full(shape, 0.3, dtype=torch.float64))
        # With a variance for each row, the matrix-free solver reads its precision from a table.
        for actual, wanted in zip(found, expected, strict=True):
            assert_near(actual, wanted, 0.02 if solver == "cg" and 48 in shape else 1e-6)
    assert_near(equalizer(y)[0], equalizer(y, torch.zeros(()), 1)[0], 1e-6)
    assert all(part.isfinite().all() for part in equalizer(y, x, 0))


@pytest.mark.parametrize("solver", ["dense", "blocks", "cg"])
def test_gradients_match_finite_differences(solver):
    grid = ot.Grid(4, 2, "cp", 2)
    link, paths = ot.Link(grid), make_channel("whole", grid, 1)

    def step(gain, y, mean, variance, noise_var):
        operator = link.operator(ot.Paths(gain, paths.delay, paths.doppler))
        return ot.Equalizer(operator, noise_var, solver=solver, tolerance=1e-9)(y, mean, variance)

    inputs = paths.gain, randn(1, 4, 2), randn(1, 8), torch.rand(1, 8).double() + 0.1
    inputs = [part.requires_grad_() for part in (*inputs, torch.tensor([0.2]).double())]
    assert torch.autograd.gradcheck(step, inputs, atol=1e-4, fast_mode=True)


def test_a_large_frame_needs_no_matrix():
    grid = ot.Grid(1024, 32, "cp", 2)
    operator = ot.Link(grid).operator(make_channel("whole", grid, 1))
    with pytest.raises(ValueError, match="GiB"):
        operator.to_dense()
    x = randn(1, operator.num_symbols)
    y = operator(x)
    estimate, error_var = ot.Equalizer(operator, 0.1)(y + 0.1**0.5 * torch.randn_like(y))
    assert ((estimate - x).abs().square() / error_var).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda y: (y[:1],), "one frame axis of 2"),
        (lambda y: (y.flatten(1),), r"\[..., 8, 6\]"),
        (lambda y: (y.cfloat(),), "operator's dtype"),
        (lambda y: (y, y), r"mean must broadcast to \[2, 48\]"),
        (lambda y: (y, None, torch.ones(2)), r"variance must broadcast to \[2, 48\]"),
        (lambda y: (y, None, -torch.ones(2, 1)), "variance must be at least 0"),
        (lambda y: (y, None, torch.tensor(torch.inf)), "variance must be finite"),
        (lambda y: (y, None, -1.0), "variance must be at least 0"),
        (lambda y: (y, None, y.flatten(1)), "variance must be real"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    operator, _, y = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        ot.Equalizer(operator, NOISE_VAR)(*arguments(y))


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
def test_the_operators_interface_agrees_with_its_matrix(padding, waveform):
    operator, x, _ = problem(padding, waveform, frames=3)
    matrix = operator.to_dense()
    assert_near(operator.gram(x), (matrix.mH @ matrix @ x.unsqueeze(-1)).squeeze(-1))
    assert_adjoint(operator.to_body, operator.from_body, x)
    frames = torch.tensor([2, 0])
    assert_near(operator.select(frames).to_dense(), matrix[frames])


def test_the_transfer_function_is_the_sum_over_the_paths():
    grid = ot.Grid(8, 4, "rcp", 2)
    gain, delay, doppler = randn(2), torch.tensor([0, 2]), torch.tensor([0.3, -1.2]).double()
    found = ot.Link(grid).operator(ot.Paths(gain, delay, doppler)).transfer(4, 8)
    time, bins = 8 * torch.arange(4).view(4, 1, 1) + 4, torch.arange(8).view(8, 1)
    cycles = doppler * (time - delay) / 32 - bins * delay / 8
    assert_near(found[0], (gain * (2j * torch.pi * cycles).exp()).sum(-1), 1e-6)
