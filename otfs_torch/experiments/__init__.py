"""Scenarios, seeded data, training and benchmarks. This part loads Lightning and torchmetrics."""

from otfs_torch._moved import keep_old_paths
from otfs_torch.experiments.data import FrameDataModule, FrameDataset
from otfs_torch.experiments.exports.datasets import write_dataset
from otfs_torch.experiments.exports.programs import ExportReport, export_model
from otfs_torch.experiments.figures.pictures import (
    plot_basis_waveform,
    plot_constellation,
    plot_dd_grid,
    plot_dd_response,
    plot_tf_grid,
    plot_waveform,
)
from otfs_torch.experiments.figures.plots import plot_error_rates
from otfs_torch.experiments.figures.result_plots import plot_results
from otfs_torch.experiments.figures.spectrum_plots import (
    plot_nulls,
    plot_papr,
    plot_spectrum,
    save_spectrum,
)
from otfs_torch.experiments.figures.stages import plot_stages
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.masks import Mask
from otfs_torch.experiments.metrics import (
    BitErrorRate,
    BitwiseMutualInformation,
    FrameErrorRate,
    SymbolErrorRate,
)
from otfs_torch.experiments.mixtures import Mixture
from otfs_torch.experiments.scenarios import Scenario, load_scenario
from otfs_torch.experiments.sweeps.benchmarking import benchmark
from otfs_torch.experiments.sweeps.conditions import CalibrationWarning
from otfs_torch.experiments.sweeps.results import Point, Results, load_results
from otfs_torch.experiments.sweeps.settings import Sweep
from otfs_torch.experiments.systems import System
from otfs_torch.experiments.training.autoencoder import Autoencoder
from otfs_torch.experiments.training.recipes import Recipe, load_recipe
from otfs_torch.experiments.training.run import UnmetLimitsError, train
from otfs_torch.experiments.transmitters import TransmitterReport, measure_transmitter

__all__ = [
    "Autoencoder",
    "BitErrorRate",
    "BitwiseMutualInformation",
    "CalibrationWarning",
    "ExportReport",
    "FrameDataModule",
    "FrameDataset",
    "FrameErrorRate",
    "Frames",
    "Mask",
    "Mixture",
    "Point",
    "Recipe",
    "Results",
    "Scenario",
    "Sweep",
    "SymbolErrorRate",
    "System",
    "TransmitterReport",
    "UnmetLimitsError",
    "benchmark",
    "export_model",
    "load_recipe",
    "load_results",
    "load_scenario",
    "measure_transmitter",
    "plot_basis_waveform",
    "plot_constellation",
    "plot_dd_grid",
    "plot_dd_response",
    "plot_error_rates",
    "plot_nulls",
    "plot_papr",
    "plot_results",
    "plot_spectrum",
    "plot_stages",
    "plot_tf_grid",
    "plot_waveform",
    "save_spectrum",
    "train",
    "write_dataset",
]

keep_old_paths(
    __name__, "autoencoder benchmarking pictures plots recipes results spectrum_plots stages"
)
keep_old_paths(__name__, "limits", now_in=".training.limits")
