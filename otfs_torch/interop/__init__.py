"""Recordings, channel files and Sionna. The optional packages are imported only when used."""

from otfs_torch.interop._extras import import_sionna
from otfs_torch.interop.assembly import ReceiveError, ReceiveReport
from otfs_torch.interop.coding import CodedLink, LDPCCode
from otfs_torch.interop.csv_channels import PathsFile, ProfileFile
from otfs_torch.interop.frame_format import FrameFormat
from otfs_torch.interop.receiving import receive_file
from otfs_torch.interop.sionna_channels import from_sionna_cir, from_sionna_taps
from otfs_torch.interop.sionna_modem import SionnaDemodulator, SionnaModulator
from otfs_torch.interop.taps_file import TapsFile
from otfs_torch.interop.transmitting import transmit_file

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
