"""What each tuned constant of the receivers is worth.

    python -m benchmarks.constants [NAME[=VALUE] ...] [--links GROUP ...] [--scale 1]

Each constant gets a value that removes its effect, or a smaller and a larger one, on the links
where it can matter. Both runs meet the same frames. A line gives the bit errors with the
constant, then ratios of changed to unchanged: errors with their standard error, the LLRs'
cross-entropy, steps of conjugate gradients, and processor time. Last come the errors over those
that the LLRs predict, and the batches that drew a warning, before and after.

The banded solver is off, as it is for fractional delays, so that every link meets the constants of
conjugate gradients.
"""

import argparse
import importlib
import math
import pkgutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from unittest.mock import patch

import torch
from torch import Tensor

import otfs_torch as ot
from otfs_torch._config import Reader
from otfs_torch.experiments import Scenario, System, load_scenario
from otfs_torch.experiments.systems import build_system
from otfs_torch.linear.fused_iteration import FusedIteration

_FOLDERS = ("linear", "estimation", "detectors", "learned")
_BATCH_CELLS = 2**14


@dataclass(frozen=True)
class Case:
    """A link at one SNR. `build` is called anew for each run, since constants shape some parts."""

    build: Callable[[], tuple[Scenario, System]]
    snr_db: float
    frames: int
    told: float = 1


def link(grid, channel, order, snr_db, frames, detector=None, amplifier=None, told=1, **parts):
    """The receiver is not told of `amplifier`. It gets `told` times the noise, if any."""

    def build():
        # A detector warns only once, so each run gets its own.
        made = ot.Link(grid, ot.QAM(order), deepcopy(detector), **parts)
        return Scenario(grid, channel, amplifier=amplifier), System(made, known_noise=bool(told))

    return Case(build, snr_db, frames, told or 1)


def arrays(num_tx, num_rx, correlation, channel, order, snr_db, frames):
    def build():
        antennas = {"num_tx": num_tx, "num_rx": num_rx}
        scenario = Scenario(CP, channel, correlation=correlation, **antennas)
        return scenario, System(ot.Link(CP, ot.QAM(order), **antennas))

    return Case(build, snr_db, frames)


def shipped(name, system, snr_db, frames):
    def build():
        scenario = load_scenario(name)
        return scenario, build_system(scenario, scenario.benchmark.systems[system], Reader(name))

    return Case(build, snr_db, frames)


def impaired(snr_db, frames, changes, name="paths-32x16", **system):
    def build():
        scenario = load_scenario(name, changes)
        return scenario, build_system(scenario, {"detector": "adaptive-ep", **system}, Reader(name))

    return Case(build, snr_db, frames)


def every_system(name):
    scenario = load_scenario(name)
    sweep, frames = scenario.benchmark, 2**16 // scenario.grid.num_cells
    return {f"{name}, {key}": shipped(name, key, sweep.snr_db[1], frames) for key in sweep.systems}


class InSymbols(ot.Precoder):
    """A user's precoder whose symbols each keep to one OFDM symbol."""

    def __init__(self, grid):
        super().__init__(grid, grid.num_cells)

    def forward(self, symbols):
        return torch.fft.fft(symbols.unflatten(-1, self.grid.shape), norm="ortho")

    def adjoint(self, dd):
        return torch.fft.ifft(dd, norm="ortho").flatten(-2)


CP, RCP, ZP = (ot.Grid(32, 16, padding, 6) for padding in ("cp", "rcp", "zp"))
WIDE, WIDE_RCP = (ot.Grid(64, 16, padding, 8) for padding in ("cp", "rcp"))
TINY, SMALL, MIDDLE = ot.Grid(8, 4, "cp", 2), ot.Grid(16, 8, "cp", 3), ot.Grid(16, 12, "rcp", 3)
PATHS, FEW, NEAR = ot.RandomPaths(4, 6, 3), ot.RandomPaths(3, 3, 2), ot.RandomPaths(2, 1, 2)
FAST, LONG = ot.RandomPaths(2, 1, 30), ot.RandomPaths(6, 32, 2)
TDL = ot.FadingChannel("TDL-C", 500, delay_spread=300e-9)
EVA = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)
AWGN = ot.FixedPaths((0,), (0,), fading="none")
LMMSE, MRC, LOOSE = ot.LMMSEDetector(), ot.MRCDetector(), ot.EPDetector(7, 0.9, tolerance=0.11)
MASK = torch.fft.fftfreq(512).abs() < 0.4
PILOT, REDUCED = ot.EmbeddedPilot(6, 3), ot.EmbeddedPilot(6, 3, guard="reduced")
EARLY, SCATTERED = ot.EmbeddedPilot(3, 2.25, early_taps=3), ot.ScatteredPilot(3, 2.25, 3, spacing=4)
SPARSE = {"pilot": PILOT, "estimator": ot.LMMSEEstimator(1, sparse_doppler=True)}
THRESHOLD = {"pilot": PILOT, "estimator": ot.ThresholdEstimator()}
BLIND = {"detector": LMMSE, "told": None}
OVERLAID, FAINT = ot.SuperimposedPilot(6, 3), ot.SuperimposedPilot(6, 3, power=0.03)
SCRAMBLED = {"precoder": ot.SpreadPrecoder(RCP, MASK, spreading="time-frequency")}
JOINT = {**SCRAMBLED, "told": None}
BETWEEN, LATE = ot.SuperimposedPilot(2, 2, early_taps=3), ot.FixedPaths((4.3, 5.1), (1, -2))
AMPLIFIER, UNDAMPED = ot.RappAmplifier(3), ot.EPDetector(damping=1)
_SCENARIOS = (
    "reference-8x8", "paths-32x16", "amplifier-32x16", "pilot-32x16", "notch-32x16", "eva-64x16",
    "tdl-64x16", "lte-mask", "nr-1200x14",
)  # fmt: skip

LINKS = {
    "rows": {
        "cp, paths, 16-QAM": link(CP, PATHS, 16, 18, 384),
        "cp, flat TDL, 16-QAM": link(CP, TDL, 16, 20, 384),
        "zp, flat TDL, 64-QAM": link(ZP, TDL, 64, 27, 256),
        "rcp, paths, QPSK": link(RCP, PATHS, 4, 11, 384),
        "cp, untold amplifier": link(CP, PATHS, 16, 22, 256, amplifier=AMPLIFIER),
        "cp, AWGN, 16-QAM": link(CP, AWGN, 16, 12, 128),
        "model paths-32x16": shipped("paths-32x16", "neural", 20, 384),
        "model amplifier-32x16": shipped("amplifier-32x16", "neural", 20, 384),
    },
    "small": {
        "reference-8x8, EP": shipped("reference-8x8", "EP", 13, 2048),
        "16 × 8, 16-QAM": link(SMALL, FEW, 16, 20, 512),
        "16 × 12 rcp, 16-QAM": link(MIDDLE, FEW, 16, 20, 512),
        "a user's precoder": link(CP, PATHS, 16, 22, 96, precoder=InSymbols(CP)),
    },
    "others": {
        "OFDM, TDL, 16-QAM": link(CP, TDL, 16, 22, 128, waveform="ofdm"),
        "NSLP, QPSK": link(RCP, PATHS, 4, 14, 128, precoder=ot.NSLPPrecoder(RCP, MASK)),
        "cp, paths, 256-QAM": link(CP, PATHS, 256, 33, 96),
    },
    "undamped": {
        "undamped, paths": link(CP, PATHS, 16, 20, 128, UNDAMPED),
        "undamped, flat TDL": link(CP, TDL, 16, 22, 128, UNDAMPED),
    },
    "high": {
        "LMMSE, cp, 28 dB": link(CP, PATHS, 64, 28, 128, LMMSE),
        "LMMSE, 64 × 16 rcp, 40 dB": link(WIDE_RCP, PATHS, 256, 40, 48, LMMSE),
        "LMMSE, 16 × 12 rcp, 50 dB": link(MIDDLE, FEW, 256, 50, 128, LMMSE),
        "EP, cp, 38 dB": link(CP, PATHS, 1024, 38, 128),
    },
    "loose": {
        "loose EP, 26 dB": link(CP, PATHS, 64, 26, 256, LOOSE),
        "loose EP, 64 × 16 rcp, 33 dB": link(WIDE_RCP, PATHS, 256, 33, 48, LOOSE),
        "loose LMMSE, 29 dB": link(CP, PATHS, 64, 29, 128, ot.LMMSEDetector(tolerance=0.11)),
    },
    "unguarded": {
        "LMMSE, rcp, 15 dB": link(RCP, PATHS, 4, 15, 256, LMMSE),
        "LMMSE, rcp, 26 dB": link(RCP, PATHS, 16, 26, 512, LMMSE),
        "LMMSE, rcp, TDL, 28 dB": link(RCP, TDL, 64, 28, 256, LMMSE),
        "LMMSE, rcp, EVA, 40 dB": link(WIDE_RCP, EVA, 256, 40, 64, LMMSE),
        "LMMSE, rcp, 50 dB": link(WIDE_RCP, PATHS, 1024, 50, 32, LMMSE),
        "EP, rcp, 26 dB": link(RCP, PATHS, 64, 26, 96),
        "EP, rcp, fast fading": link(ot.Grid(4, 64, "rcp", 1), FAST, 16, 22, 128),
        "EP, rcp, one delay": link(RCP, ot.FixedPaths((0, 0, 0), (0, 2.5, -3)), 16, 22, 128),
    },
    "pilot": {
        "pilot, −5 dB": link(CP, PATHS, 4, -5, 128, LMMSE, pilot=PILOT),
        "pilot, 14 dB": link(CP, PATHS, 4, 14, 512, LMMSE, pilot=PILOT),
        "pilot, 42 dB": link(CP, PATHS, 1024, 42, 128, LMMSE, pilot=PILOT),
        "pilot, noise overstated": link(CP, PATHS, 4, 0, 128, LMMSE, told=4, pilot=PILOT),
    },
    "fractional": {
        "early taps, 16 dB": link(WIDE, TDL, 16, 16, 64, LMMSE, pilot=EARLY),
        "early taps, 35 dB": link(WIDE, TDL, 256, 35, 64, LMMSE, pilot=EARLY),
        "scattered, 25 dB": link(WIDE, TDL, 64, 25, 32, LMMSE, pilot=SCATTERED, waveform="ofdm"),
    },
    "noise": {
        "unknown noise, 0 dB": link(CP, PATHS, 4, 0, 128, pilot=PILOT, **BLIND),
        "unknown noise, 16 dB": link(CP, PATHS, 16, 16, 128, pilot=PILOT, **BLIND),
        "reduced guard, 10 dB": link(CP, PATHS, 4, 10, 192, told=None, pilot=REDUCED),
        "reduced guard, 25 dB": link(CP, PATHS, 16, 25, 192, told=None, pilot=REDUCED),
        "scattered": link(WIDE, TDL, 16, 20, 32, pilot=SCATTERED, waveform="ofdm", **BLIND),
    },
    "misfit": {
        "no noise": link(CP, AWGN, 4, 150, 64, pilot=PILOT, **BLIND),
        "four cells": link(TINY, AWGN, 4, 10, 2048, pilot=ot.EmbeddedPilot(0, 0.5), **BLIND),
        "reduced guard, 20 dB": link(CP, PATHS, 4, 20, 128, pilot=REDUCED, **BLIND),
        "Doppler past the limit": link(CP, PATHS, 4, 14, 128, LMMSE, pilot=ot.EmbeddedPilot(6, 2)),
    },
    "sparse": {
        "sparse, 12 dB": link(CP, PATHS, 4, 12, 128, LMMSE, **SPARSE),
        "sparse, 30 dB": link(CP, PATHS, 256, 30, 64, LMMSE, **SPARSE),
        "sparse, 45 dB": link(CP, PATHS, 1024, 45, 32, LMMSE, **SPARSE),
    },
    "joint": {
        "joint, 4 dB": link(RCP, PATHS, 4, 4, 64, pilot=OVERLAID, **JOINT),
        "joint, 12 dB": link(RCP, PATHS, 4, 12, 192, pilot=OVERLAID, **JOINT),
        "joint, 12 dB, noise given": link(RCP, PATHS, 4, 12, 192, pilot=OVERLAID, **SCRAMBLED),
        "joint, 64-QAM": link(RCP, PATHS, 64, 32, 32, ot.EPDetector(20), pilot=OVERLAID, **JOINT),
    },
    "profiles": {
        "joint, TDL": link(RCP, TDL, 4, 10, 96, pilot=BETWEEN, **JOINT),
        "joint, late paths": link(
            RCP, LATE, 4, 10, 48, pilot=ot.SuperimposedPilot(6, 2, 3), **JOINT
        ),
    },
    "lock": {
        "a faint pilot": link(RCP, PATHS, 4, 20, 128, pilot=FAINT, **JOINT),
        "a faint pilot, noise given": link(RCP, PATHS, 4, 20, 128, pilot=FAINT, **SCRAMBLED),
        "paths past the limit": link(RCP, LATE, 4, 25, 32, pilot=BETWEEN, **JOINT),
        "joint, no noise": link(RCP, PATHS, 4, 150, 32, pilot=OVERLAID, **JOINT),
    },
    "threshold": {
        "threshold, 16 dB": link(CP, PATHS, 4, 16, 256, **THRESHOLD),
        "threshold, 30 dB": link(CP, PATHS, 16, 30, 128, **THRESHOLD),
    },
    "rake": {
        "MRC, eva-64x16": shipped("eva-64x16", "MRC", 12, 128),
        "MRC, one zero row": link(ot.Grid(16, 8, "zp", 1), NEAR, 4, 14, 1024, MRC),
        "MRC, no padding": link(ot.Grid(32, 16, "rcp", 0), PATHS, 4, 14, 128, MRC),
        "MRC, 32 zero rows": link(ot.Grid(128, 8, "zp", 32), LONG, 4, 10, 64, MRC),
    },
    "antennas": {
        "2 × 2, flat TDL, 16-QAM": arrays(2, 2, "low", TDL, 16, 17, 64),
        "2 × 2, correlated, QPSK": arrays(2, 2, "medium", TDL, 4, 14, 64),
        "4 × 4, flat TDL, QPSK": arrays(4, 4, "low", TDL, 4, 5, 32),
        "4 × 4, highly correlated, QPSK": arrays(4, 4, "high", PATHS, 4, 40, 16),
    },
    "ideal": {
        "adaptive, 8 × 8, 64-QAM": impaired(28, 2048, {"order": 64}, "reference-8x8"),
        "adaptive, TDL, 16-QAM": impaired(20, 192, {"order": 16}, "tdl-64x16"),
        "adaptive, 256-QAM": impaired(32, 256, {"order": 256}),
        "adaptive, single carrier": impaired(12, 256, {"order": 4}, waveform="dft-s-ofdm"),
    },
    "faults": {
        "adaptive, every fault": impaired(24, 384, {}, "hardware-32x16"),
        "adaptive, amplifier": impaired(23, 384, {}, "amplifier-32x16"),
        "adaptive, impulses": impaired(
            23, 256, {"impulsive_noise": {"probability": 0.01, "power_db": 5}}
        ),
        "adaptive, noise understated": impaired(20, 256, {"noise_var_error_db": -6}),
    },
    "shipped": {label: case for name in _SCENARIOS for label, case in every_system(name).items()},
}

# For each constant, the values to try and the groups of links.
TRIALS = {
    "_LARGEST_SLOPE": ([0.7, 0.99], "rows small others"),
    "_SUREST_PRIOR": ([1e-9], "undamped others"),
    "_EXCESS_GAIN": ([0, 1], "rows"),
    "_CHANCE_DEVIATIONS": ([0], "rows"),
    "_INTERFERENCE_REACH": ([1, 1e6], "rows"),
    "_TYPICAL_SNR": ([1, 100], "rows"),
    "_LEVELS": ([2, 14], "rows"),
    "_LINEAR_SHARE_LOGIT": ([-1e4], "small"),
    "_MOST_MIXED_SYMBOLS": ([math.inf], "rows small"),
    "_MOST_ROW_DAMPING": ([1], "rows"),
    "_LOOSE_UP_TO_SNR": ([1e12], "loose"),
    "_EVEN_UP_TO_SNR": ([1e12], "high loose"),
    "_PREDICTED_UP_TO_SNR": ([1e12], "high"),
    "_UNGUARDED_ONSET": ([1e-9], "unguarded"),
    "_UNGUARDED_FLOOR": ([0], "unguarded"),
    "_SHORTEST_BLOCK": ([1], "unguarded"),
    "_TIMES_PER_BLOCK": ([1], "unguarded high"),
    "_DOPPLER_REST": ([1e-4, 0], "pilot"),
    "_DELAY_REST": ([1e-2, 1e-9], "fractional"),
    "_DELAY_STEPS": ([1, 16], "fractional"),
    "_POWER_LEVELS": ([10, 73], "pilot"),
    "_WEAKEST_SIGNAL": ([1e-8], "pilot"),
    "_NOISE_LEVELS": ([9, 257], "noise"),
    "_NOISE_PRIOR_POWER": ([0], "noise"),
    "_HARMLESS_MISFIT": ([0], "misfit"),
    "_MISFIT": ([2, 50], "misfit"),
    "_FEWEST_FOR_MEDIAN": ([0], "misfit"),
    "_TONES_PER_BIN": ([6, 48], "sparse"),
    "_NEIGHBOUR_SHARE": ([0], "sparse"),
    "_JOINT_DOPPLER_REST": ([1e-3, 1e-9], "joint"),
    "_RAYS_PER_BIN": ([1, 12], "joint"),
    "_PATH_LEVELS": ([(0.3,)], "joint"),
    "_EXPECTED_PATHS": ([0.1], "joint"),
    "_MOST_ONSETS": ([1], "profiles"),
    "_NARROWEST": ([1], "profiles"),
    "_FIRST_NOISE": ([1e-3, 0.9], "joint"),
    "_MOST_LEVERAGE": ([0], "joint"),
    "_LEAST_OF_LEFT": ([0, 0.1], "joint"),
    "_CHANCE_MISFIT": ([0, 1e9], "joint lock"),
    "_KEPT_POWERS": ([(0.5,)], "lock"),
    "_LOST_LOGIT": ([-1e4, 0], "joint lock"),
    "_OVERFIT": ([0], "joint lock"),
    "_FALSE_LOCK": ([3, 1e9], "joint lock"),
    "_HARMLESS_GAIN_ERROR": ([0], "lock"),
    "_WRAP_ERROR": ([0], "threshold"),
    "_DISTANT_SHARE": ([0], "threshold"),
    "_FEWEST_GROUPS": ([1], "rake"),
    "_MOST_GROUPS": ([1000], "rake"),
    "_STREAM_LEVELS": ([2, 8], "antennas"),
    "FIRST_PAIRED_STEP": ([0, 4], "antennas"),
    "_WRONG_FRAME": ([0, 1e9], "antennas"),
    "_MOST_PAIRS": ([1], "antennas"),
    "FAULT_LOGIT": ([-10, 3], "ideal faults"),
    "_LEVEL_DEVIATIONS": ([(0.3,)], "faults"),
    "_FIRST_LEVEL": ([0], "ideal faults"),
    "_MODEL_ERROR": ([0], "ideal faults"),
    "_WEAKEST_IMPULSE": ([2, 100], "ideal faults"),
    "_FIRST_RATE": ([0.2], "ideal faults"),
    "_CAUTION": ([0, 1.5], "ideal faults"),
    "_BOOST": ([0, 1], "faults"),
    "_LEAST_BACKGROUND": ([0], "ideal faults"),
    "_BLOCK": ([64], "faults"),
    "_STEP_DEVIATIONS": ([(1e-3,)], "faults"),
    "_IMAGE_DEVIATIONS": ([(0.01,)], "faults"),
    "_CURVE_DEVIATIONS": ([(0.015,)], "faults"),
    "_TERM_SHARES": ([(1, 1e-9, 1e-9)], "faults"),
    "_GAIN_DEVIATIONS": ([(1e-6,)], "ideal faults"),
    "_GAIN_MODEL_ERROR": ([0], "ideal"),
    "_FEW_SYMBOLS_ERROR": ([0], "ideal"),
    "_CURVE_ORDER": ([0], "faults"),
}


@cache
def _modules() -> list[ModuleType]:
    folders = [importlib.import_module(f"otfs_torch.{name}") for name in _FOLDERS]
    found = (pkgutil.walk_packages(folder.__path__, f"{folder.__name__}.") for folder in folders)
    return [importlib.import_module(module.name) for modules in found for module in modules]


def holders(name: str) -> list[ModuleType]:
    """The receivers' modules that define or import `name`."""
    found = [module for module in _modules() if name in vars(module)]
    if not found:
        raise LookupError(f"the receivers have no constant {name}")
    return found


@contextmanager
def changed(name: str, value: object) -> Iterator[None]:
    """Give `name` another value, in whichever modules hold it."""
    with ExitStack() as stack:
        for module in holders(name):
            stack.enter_context(patch.object(module, name, value))
        yield


@dataclass
class Outcome:
    """Sums over a case's frames. `errors` has one entry for each."""

    errors: Tensor
    predicted: float = 0
    entropy: float = 0
    steps: int = 0
    seconds: float = 0
    warned: int = 0

    @property
    def calibration(self) -> float:
        return _ratio(float(self.errors.sum()), self.predicted)


@torch.no_grad()
def run(case: Case, scale: float = 1) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        scenario, system = case.build()
    outcome = Outcome(torch.zeros(0))
    equations = holders("NormalEquations")[0].NormalEquations
    apply = equations.apply

    def counted(self, vector):
        outcome.steps += len(vector)
        return apply(self, vector)

    total, size = math.ceil(scale * case.frames), max(1, _BATCH_CELLS // scenario.grid.num_cells)
    for first in range(0, total, size):
        count = min(size, total - first)
        frames = scenario.draw(count, system.num_bits, case.snr_db, index=(first,))
        received = scenario.propagate(system.transmit(frames), frames)
        frames.noise_var = case.told * frames.noise_var
        start = time.process_time()
        with (
            patch.object(equations, "apply", counted),
            # The fused iteration takes the same steps, but does not tell how many.
            patch.object(FusedIteration, "build", return_value=None),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            llr = system.receive(received, frames).double()
        outcome.seconds += time.process_time() - start
        outcome.warned += any("simulated" not in str(warning.message) for warning in caught)
        wrong = ((llr > 0) != frames.bits) | llr.isnan()
        outcome.errors = torch.cat([outcome.errors, wrong.sum(-1)])
        outcome.predicted += float(torch.sigmoid(-llr.abs()).sum())
        outcome.entropy += float(torch.nn.functional.softplus(llr.where(~frames.bits, -llr)).sum())
    return outcome


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top else 1


def compare(before: Outcome, after: Outcome) -> str:
    errors = float(before.errors.sum())
    chance = _ratio(float((after.errors - before.errors).norm()), errors) if errors else 0
    return (
        f"{errors:7.0f}  errors {_ratio(float(after.errors.sum()), errors):5.3f} ± {chance:5.3f}"
        f"  entropy {_ratio(after.entropy, before.entropy):5.3f}"
        f"  steps {_ratio(after.steps, before.steps):4.2f}"
        f"  time {_ratio(after.seconds, before.seconds):3.1f}"
        f"  calibration {before.calibration:4.2f} → {after.calibration:4.2f}"
        + (f"  warned {before.warned} → {after.warned}" if before.warned or after.warned else "")
    )


@patch("otfs_torch.linear.banded_solver.LONGEST_DELAY", -1)
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME[=VALUE]", help="by default, all")
    parser.add_argument("--links", nargs="+", choices=LINKS, help="in place of each one's own")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the frames")
    args = parser.parse_args()
    unchanged = {}
    for text in args.names or TRIALS:
        name, _, given = text.partition("=")
        if name not in TRIALS and not (given and args.links):
            parser.error(f"{name} has no trial; give it a value and --links")
        values, groups = TRIALS.get(name, ([], ""))
        if given:
            values = [int(given) if given.isdigit() else float(given)]
        cases = {k: v for group in args.links or groups.split() for k, v in LINKS[group].items()}
        for value in values:
            print(f"{name}: {getattr(holders(name)[0], name)} → {value}")
            for label, case in cases.items():
                if label not in unchanged:
                    unchanged[label] = run(case, args.scale)
                with changed(name, value):
                    after = run(case, args.scale)
                print(f"  {label:30}{compare(unchanged[label], after)}", flush=True)


if __name__ == "__main__":
    main()
