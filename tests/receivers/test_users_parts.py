"""Precoders, pilots and estimators that users write, and trained detectors away from home."""

import warnings
from dataclasses import dataclass

import pytest
import torch
from link_cases import errors, predicted_errors, send

import otfs_torch as ot
from otfs_torch import functional
from otfs_torch.experiments import Autoencoder, Scenario, benchmark

GRID = ot.Grid(32, 16, "cp", 8)
SMALL = ot.Grid(16, 8, "cp", 6)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=600e-9)
PATHS = ot.RandomPaths(4, 6, 3)


class Spread(ot.Precoder):
    """DFT-s-OFDM, whose symbols are the body's samples, or else plain OFDM."""

    def __init__(self, grid, is_ofdm=False, gains=1):
        super().__init__(grid, grid.num_cells)
        self.is_ofdm, self.gains = is_ofdm, gains

    def forward(self, symbols):
        symbols = symbols * self.gains
        if self.is_ofdm:
            return functional.sfft(symbols.unflatten(-1, self.grid.shape[::-1]))
        return functional.zak(symbols, self.grid)

    def adjoint(self, dd):
        symbols = functional.isfft(dd).flatten(-2) if self.is_ofdm else functional.inverse_zak(dd)
        return symbols * self.gains


@pytest.mark.parametrize("is_ofdm", [False, True])
@pytest.mark.parametrize("detector", [ot.LMMSEDetector, ot.EPDetector])
def test_a_precoder_whose_symbols_fade_apart_gets_calibrated_llrs(detector, is_ofdm):
    link = ot.Link(GRID, None, detector(), Spread(GRID, is_ofdm))
    bits, *received = send(link, TDL, 64, 14)
    llr = link(*received)
    assert errors(llr, bits) > 300
    assert 0.7 < errors(llr, bits) / predicted_errors(llr) < 1.6


def test_footprints_follow_a_precoder_that_changes():
    changed, fresh = (ot.Link(GRID, precoder=Spread(GRID, is_ofdm)) for is_ofdm in (False, True))
    _, *received = send(fresh, TDL, 2, 14)
    with torch.inference_mode():
        changed(*received)
        changed.precoder.is_ofdm = True
        changed(*received)
    received[0].requires_grad_()
    assert torch.equal(changed(*received), fresh(*received))


def test_symbols_that_cover_the_whole_plane_are_not_sent_one_by_one():
    class Plain(ot.Precoder):
        sent = 0

        def forward(self, symbols):
            self.sent += symbols.numel() // self.num_symbols
            return symbols.unflatten(-1, self.grid.shape)

        def adjoint(self, dd):
            return dd.flatten(-2)

    link = ot.Link(GRID, None, ot.LMMSEDetector(), Plain(GRID, GRID.num_cells))
    link(*send(link, TDL, 1, 14)[1:])
    assert link.precoder.sent < 100


def test_a_user_precoder_compiles_to_one_graph():
    grid = ot.Grid(8, 4, "cp", 2)
    link = ot.Link(grid, None, ot.LMMSEDetector(solver="cg", cg_steps=2, tolerance=0), Spread(grid))
    _, *received = send(link, ot.RandomPaths(2, 2, 1), 2, 10)
    compiled = torch.compile(link, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*received), link(*received), rtol=1e-3, atol=1e-3)


def test_a_part_that_replaces_a_models_own_does_not_hide_its_training():
    assert ot.load_model("paths-32x16", waveform="ofdm").detector.needs_shared_variances
    link = ot.Link(SMALL, ot.QAM(16), ot.load_model("paths-32x16").detector)
    Autoencoder(link, Scenario(SMALL, PATHS, 16))
    assert link.detector.needs_shared_variances


def test_a_precoder_that_is_not_orthonormal_names_the_remedy():
    gains = torch.tensor([0.6, 1.28]).repeat(GRID.num_cells // 2)
    link = ot.Link(GRID, precoder=Spread(GRID, gains=gains))
    _, *received = send(link, TDL, 1, 14)
    with pytest.warns(UserWarning, match="not orthonormal.*solver='dense'"):
        link(*received)


@pytest.mark.parametrize(("grid", "waveform"), [(SMALL, "otfs"), (GRID, "ofdm")])
@pytest.mark.parametrize("name", ["paths-32x16", "pilot-32x16"])
def test_a_trained_detector_is_no_worse_than_ep_where_symbols_have_their_own_variances(
    name, grid, waveform
):
    model = ot.load_model(name)
    link = ot.Link(grid, model.constellation, model.detector, waveform=waveform)
    ep = ot.Link(grid, model.constellation, waveform=waveform)
    bits, *received = send(link, PATHS, 24, 8 + model.constellation.order * 0.8)
    with pytest.warns(UserWarning, match="unlike the detector's training"):
        found = errors(link(*received), bits)
    assert found <= 1.25 * errors(ep(*received), bits) + 10


def test_a_detector_remembers_its_training_in_another_links_file():
    link = ot.Link(SMALL, ot.QAM(16), ot.load_model("paths-32x16").detector)
    ot.save_model(link, "moved.safetensors")
    assert ot.load_model("moved.safetensors").detector.needs_shared_variances
    assert not ot.load_model("reference-8x8").detector.needs_shared_variances


@pytest.mark.parametrize("in_a_plain_loop", [False, True])
def test_fine_tuning_takes_the_learned_steps_and_keeps_them(in_a_plain_loop):
    link = ot.Link(SMALL, ot.QAM(16), ot.load_model("paths-32x16").detector)
    _, *received = send(link, PATHS, 2, 18)
    with warnings.catch_warnings(action="error"):
        if in_a_plain_loop:
            link.train()(*received)
        else:
            Autoencoder(link, Scenario(SMALL, PATHS, 16)).on_fit_start()
        link.eval()(*received).sum().backward()
    assert link.detector.steps.last.bias.grad.any()


@pytest.mark.parametrize("estimator", [ot.ThresholdEstimator(), ot.LMMSEEstimator(rounds=1)])
def test_an_estimator_that_a_refiner_would_replace_is_refused(estimator):
    detector, pilot = ot.NeuralDetector(refine_channel_at=(0,)), ot.EmbeddedPilot(6, 3)
    with pytest.raises(ValueError, match="refine_channel_at.*would be ignored"):
        ot.Link(GRID, None, detector, pilot=pilot, estimator=estimator)


@dataclass(frozen=True)
class FirstRows(ot.Pilot):
    rows: int = 5

    def pattern(self, grid, waveform="otfs"):
        values = torch.zeros(grid.shape, dtype=torch.complex128)
        reserved = torch.zeros(grid.shape, dtype=torch.bool)
        values[2, 0], reserved[: self.rows] = 6, True
        return values, reserved


def test_a_users_pilot_leaves_the_zero_rows_empty():
    grid = ot.Grid(16, 8, "zp", 2)
    link = ot.Link(grid, pilot=FirstRows(2, 1))
    assert link.num_symbols == (16 - 2 - 5) * 8
    sent = ot.Demodulator(grid)(link.transmit(torch.randint(2, (link.num_bits,))))
    assert sent[-2:].abs().max() < 1e-6


class OneRay(ot.ChannelEstimator):
    """Reads a flat, still channel from the pilot's own cell."""

    def forward(self, reception, data=None):
        row, column = reception.model.pilot.position(reception.model.grid)
        gain = reception.y[:, row, column] / reception.model.values(reception.y.dtype)[row, column]
        paths = ot.Paths(gain.unsqueeze(-1), torch.tensor([0]), torch.tensor([0]))
        return ot.ChannelEstimate(paths, reception.noise_var / 24, reception.noise_var)


def test_an_estimator_may_return_paths():
    pilot = ot.EmbeddedPilot(1, 1)
    scenario = Scenario(SMALL, ot.FixedPaths((0,), (0,), fading="none"), pilot=pilot)
    link = ot.Link(SMALL, pilot=pilot, estimator=OneRay())
    (point,) = benchmark(scenario, {"mine": link}, snr_db=[20], frames=64).points
    assert point.bit_errors == 0
    # The pilot has the energy of 24 cells.
    assert point.nmse_db == pytest.approx(-20 - 13.8, abs=1.5)
