"""The harm that a constant prevents, for those whose change no pinned link shows."""

import pytest
import torch
from explicit_sums import assert_near, randn
from link_cases import errors, send

import otfs_torch as ot
from benchmarks import constants
from benchmarks.constants import AWGN, CP, LINKS, LMMSE, PATHS, PILOT, link, run
from otfs_torch.detectors.bounds import matched_filter_llr
from otfs_torch.learned.correction import log_feature
from otfs_torch.learned.graph import Edges, PairGraph
from otfs_torch.linear.conjugate_gradients import conjugate_gradients
from otfs_torch.linear.solver_choice import choose_solver

pytestmark = pytest.mark.usefixtures("without_band")


def count(case, scale=1):
    return int(run(case, scale).errors.sum())


def test_the_command_finds_every_constant_and_shows_its_effect(monkeypatch, capsys):
    for name, (_, groups) in constants.TRIALS.items():
        assert constants.holders(name)
        assert set(groups.split()) <= set(LINKS)
    monkeypatch.setattr("sys.argv", ["constants", "_WRAP_ERROR", "--scale", "0.1"])
    constants.main()
    words = capsys.readouterr().out.splitlines()[-1].split()
    assert float(words[words.index("errors") + 1]) > 1.3


def test_a_loose_tolerance_costs_few_errors_at_high_snr():
    loose, tight = (
        count(link(CP, PATHS, 64, 29, 64, detector))
        for detector in (ot.LMMSEDetector(tolerance=0.11), LMMSE)
    )
    assert 1000 < loose < 1.06 * tight


def test_one_path_without_a_guard_takes_few_steps_at_60_db():
    assert run(link(constants.WIDE_RCP, AWGN, 1024, 60, 8)).steps <= 8 * 4


def test_fast_fading_without_a_guard_takes_few_steps():
    assert run(LINKS["unguarded"]["EP, rcp, fast fading"], 0.25).steps < 1030


def test_a_solve_that_cannot_read_its_residual_takes_32_steps():
    class Identity:
        steps = 0

        def apply(self, vector):
            self.steps += 1
            return vector

        def precondition(self, vector):
            return vector

    system, residual = Identity(), randn(1, 4).to("meta")
    conjugate_gradients(system, residual, residual.real[:, :1], None, pytest.fail)
    assert system.steps == 32


@pytest.mark.parametrize(
    ("grid", "waveform", "solver"),
    [
        (ot.Grid(256, 2, "cp", 2), "ofdm", "BlockSolver"),
        (ot.Grid(257, 2, "cp", 2), "ofdm", "MatrixFreeSolver"),
        (ot.Grid(32, 16, "rcp", 2), "otfs", "SwitchingSolver"),
        (ot.Grid(27, 19, "rcp", 2), "otfs", "MatrixFreeSolver"),
    ],
)
def test_nothing_wider_than_documented_is_factorised(grid, waveform, solver):
    operator = ot.Link(grid, waveform=waveform).operator(AWGN.sample(grid, 1))
    assert choose_solver("auto", operator).__name__ == solver


@pytest.mark.parametrize("solver", ["cg", "blocks", "dense"])
def test_no_channel_no_noise_or_a_certain_prior_gives_finite_estimates(solver):
    grid = ot.Grid(8, 4, "cp", 2)
    paths = ot.Paths(torch.tensor([[0j], [1]]), torch.tensor([1]), torch.tensor([0.5]))
    operator = ot.Link(grid).operator(paths)
    equalizer = ot.Equalizer(operator, 0, solver=solver)
    y = operator(randn(2, 32).cfloat())
    assert float(equalizer.noise_var[1]) == pytest.approx(1e-6)
    for variance in (1, 0):
        assert all(part.isfinite().all() for part in equalizer(y, None, variance))


def test_the_bound_is_the_matched_filter():
    grid, qam = ot.Grid(8, 4, "cp", 3), ot.QAM(4)
    operator = ot.Link(grid).operator(constants.FEW.sample(grid, 2, dtype=torch.complex128))
    symbols, noise = qam(torch.randint(2, (2, 64)).double()), randn(2, grid.num_samples)
    energy = operator.to_dense().abs().square().sum(1)
    expected = qam.demap(
        symbols + operator.adjoint(ot.Demodulator(grid)(noise)) / energy, 1 / energy
    )
    found = matched_filter_llr(operator, qam, symbols, noise, torch.ones(2).double())
    assert_near(found, expected, 1e-3)


def test_the_pilot_still_counts_when_the_stated_noise_passes_the_received_power():
    blind = ot.Link(CP, pilot=PILOT)
    _, received, _, _ = send(blind, AWGN, 2, 20)
    assert blind.estimate_channel(received, 2).channel.weights.abs().amax((1, 2)).min() > 1e-2


@pytest.mark.parametrize("label", LINKS["misfit"])
def test_only_a_channel_past_the_pilots_limits_draws_a_warning(label):
    assert run(LINKS["misfit"][label], 0.25).warned == ("past the limit" in label)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_ray_that_is_certain_has_a_sparse_prior(dtype):
    sparse = ot.Link(CP, pilot=PILOT, estimator=ot.LMMSEEstimator(sparse_doppler=True))
    ray = ot.FixedPaths((0,), (1.3,), fading="none")
    bits, received, _, noise_var = send(sparse, ray, 4, 25, dtype)
    assert errors(sparse(received, None, noise_var), bits) == 0


@pytest.mark.parametrize(
    ("best", "now", "goes_on"), [(96, 75, False), (96, 77, True), (94, 50, True), (96, 100, False)]
)
def test_mp_stops_by_the_published_rule(best, now, goes_on):
    weighted = (torch.arange(100) < now).unsqueeze(0) * (10 + 10j)
    state = {
        "best_share": torch.tensor([[best / 100]]),
        "running": torch.tensor([[True]]),
        "best_weighted": weighted,
        "best_precision": weighted.real,
    }
    ot.MPDetector()._keep_best(state, ot.QAM(4), weighted, torch.ones(1, 100))
    assert bool(state["running"]) == goes_on


def test_mrc_updates_rows_in_turn_without_padding_too():
    assert count(LINKS["rake"]["MRC, no padding"], 0.25) < 80


def test_mrcs_work_does_not_grow_with_a_long_padding(monkeypatch):
    rake, passes = constants.holders("_Rake")[0]._Rake, []
    combine = rake.combine
    monkeypatch.setattr(rake, "combine", lambda *args: passes.append(1) or combine(*args))
    run(link(ot.Grid(64, 2, "zp", 32), AWGN, 4, 10, 1, ot.MRCDetector(1)))
    assert len(passes) == 16


def test_hard_feedback_makes_more_errors_than_soft():
    hard, soft = (
        count(link(constants.ZP, PATHS, 4, 12, 32, ot.MRCDetector(10, feedback)))
        for feedback in ("hard", "soft")
    )
    assert hard > 1.15 * soft


def test_a_feature_is_bounded_at_any_snr():
    assert_near(log_feature(torch.tensor([0, torch.inf])), [-4, 4], 1e-6)


def test_the_graph_takes_symbols_whose_errors_are_the_same():
    edges = Edges(torch.tensor([[0, 1]]), torch.tensor([[1, 0]]), torch.ones(1, 2).cfloat())
    gaussian = randn(1, 2).cfloat(), torch.ones(1, 2)
    logits = PairGraph(4, 1)(torch.zeros(4, 1, 2), edges, gaussian, gaussian, ot.QAM(4), 0)
    assert logits.isfinite().all()


@pytest.mark.parametrize(
    "setting", [{"hidden": 4097}, {"graph_neighbours": 4097}, {"iterations": 1001}], ids=str
)
def test_a_mistyped_size_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        ot.NeuralDetector(**setting, learn_steps=False)


def test_ml_refuses_more_than_24_bits():
    with pytest.raises(ValueError, match="at most 24 bits"):
        run(link(ot.Grid(4, 4, "cp", 1), AWGN, 4, 10, 1, ot.MLDetector()))
