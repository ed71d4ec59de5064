"""The default solver against exact ones, where a tolerance or a predicted variance would show."""

import pytest
import torch
from explicit_sums import assert_near
from link_cases import errors, predicted_errors, send

import otfs_torch as ot
from benchmarks import random_links

pytestmark = pytest.mark.usefixtures("with_and_without_band")
PATHS = ot.RandomPaths(4, 6, 3)
CP = ot.Grid(32, 16, "cp", 6)


# The first five failed with a threshold that did not follow the SNR.
@pytest.mark.parametrize("seed", [16, 21, 60, 78, 88, 0, 1, 2, 3, 4])
def test_lmmse_and_ep_hold_on_random_links(seed):
    assert [verdict for verdict in random_links.check(seed) if not verdict.holds] == []


@pytest.mark.filterwarnings("ignore:.*simulated")
@pytest.mark.parametrize("seed", [5, 18, 22, 28])
def test_shipped_receivers_hold_on_random_links_or_say_why_not(seed):
    verdicts = list(random_links.check(seed, random_links.MODELS))
    assert len(verdicts) == 2 + len(random_links.MODELS)
    assert [verdict for verdict in verdicts if not verdict.holds] == []


def test_the_sweep_notices_a_weak_solver(monkeypatch):
    weak = ot.LMMSEDetector(solver="cg", cg_steps=3)
    monkeypatch.setattr(ot, "LMMSEDetector", lambda: weak)
    assert not next(random_links.check(78)).holds


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize(("order", "snr_db"), [(64, 37), (1024, 52)])
def test_lmmse_makes_the_exact_solves_errors(solver, order, snr_db):
    link = ot.Link(CP, ot.QAM(order), ot.LMMSEDetector(solver=solver))
    exact = ot.Link(CP, ot.QAM(order), ot.LMMSEDetector(solver="blocks", tolerance=1e-6))
    bits, received, paths, noise_var = send(link, PATHS, 160, snr_db)
    least = errors(exact(received.cdouble(), paths, noise_var), bits)
    assert least > 100
    assert errors(link(received, paths, noise_var), bits) <= 1.1 * least


@pytest.mark.parametrize(("order", "snr_db", "seed"), [(256, 46, 3), (1024, 52, 1)])
def test_ep_has_no_floor_on_the_frames_that_are_hardest_to_invert(order, snr_db, seed):
    link = ot.Link(CP, ot.QAM(order))
    bits, received, paths, noise_var = send(link, PATHS, 256, snr_db, seed=seed)
    linear = ot.Link(CP, ot.QAM(order), ot.LMMSEDetector(solver="blocks"))
    worst = ((linear(received, paths, noise_var) > 0) != bits).sum(-1).topk(8).indices
    frames = received[worst], ot.Paths(*(part[worst] for part in paths.tensors().values()))
    exact = ot.Link(CP, ot.QAM(order), ot.EPDetector(solver="blocks"))
    least = errors(exact(*frames, noise_var), bits[worst])
    assert errors(link(*frames, noise_var), bits[worst]) <= 1.1 * least + 10


def test_lmmse_stays_calibrated_without_a_guard():
    link = ot.Link(ot.Grid(16, 12, "rcp", 6), ot.QAM(256), ot.LMMSEDetector())
    bits, *received = send(link, PATHS, 64, 50)
    llr = link(*received)
    assert errors(llr, bits) > 500
    assert 0.7 < errors(llr, bits) / predicted_errors(llr) < 1.4


@pytest.mark.parametrize("padding", ["cp", "rcp"])
def test_frames_that_take_different_solvers_do_not_depend_on_each_other(padding):
    grid = ot.Grid(16, 10, padding, 6)
    link = ot.Link(grid, ot.QAM(16), ot.EPDetector(2))
    _, received, paths, _ = send(link, PATHS, 2, 45)
    noise_var = torch.tensor([1e-1, 1e-4]).double()
    received = received.cdouble().requires_grad_()
    together = link(received, paths, noise_var)
    (gradient,) = torch.autograd.grad(together.sum(), received)
    for frame in range(2):
        one = ot.Paths(*(part[frame] for part in paths.tensors().values()))
        alone = link(received[frame], one, noise_var[frame])
        assert_near(together[frame], alone, 1e-6 * alone.abs().max())
        (own,) = torch.autograd.grad(alone.sum(), received)
        assert_near(gradient[frame], own[frame], 1e-6 * own.abs().max())
