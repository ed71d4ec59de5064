"""Recordings, channel files and Sionna. The optional packages are imported only when used."""

from otfs_torch._moved import keep_old_paths
from otfs_torch.interop._extras import import_sionna
from otfs_torch.interop.channel_files.csv_channels import PathsFile, ProfileFile
from otfs_torch.interop.channel_files.taps_file import TapsFile
from otfs_torch.interop.recordings.assembly import ReceiveError, ReceiveReport
from otfs_torch.interop.recordings.frame_format import FrameFormat
from otfs_torch.interop.recordings.receiving import receive_file
from otfs_torch.interop.recordings.transmitting import transmit_file
from otfs_torch.interop.sionna.channels import from_sionna_cir, from_sionna_taps
from otfs_torch.interop.sionna.coding import CodedLink, LDPCCode
from otfs_torch.interop.sionna.modem import SionnaDemodulator, SionnaModulator

__all__ = [
    "CodedLink",
    "FrameFormat",
    "LDPCCode",
    "PathsFile",
    "ProfileFile",
    "ReceiveError",
    "ReceiveReport",
    "SionnaDemodulator",
    "SionnaModulator",
    "TapsFile",
    "from_sionna_cir",
    "from_sionna_taps",
    "import_sionna",
    "receive_file",
    "transmit_file",
]

keep_old_paths(
    __name__,
    "assembly coding csv_channels frame_format receiving sionna_channels sionna_modem taps_file "
    "transmitting",
)
