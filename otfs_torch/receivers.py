"""Where release 0.1 kept the receivers' classes. Only its pickles and imports come here."""

# ruff: noqa: F401, F403

from types import SimpleNamespace as Solver

from otfs_torch import *
from otfs_torch._moved import keep_old_paths
from otfs_torch.learned.correction import Correction, _Perceptron
from otfs_torch.learned.graph import PairGraph
from otfs_torch.learned.refiner import ChannelRefiner
from otfs_torch.learned.steps import StepNetworks

keep_old_paths(
    __name__,
    "cnn couplings detector distortion ep equalizer estimators learned_channel learned_correction "
    "learned_distortion learned_graph learned_steps lmmse maximum_likelihood message_passing mrc "
    "neural one_tap operator pilot_model reception",
)
