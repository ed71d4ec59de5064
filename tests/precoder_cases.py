"""Small precoders of every kind, and their explicit matrices."""

import math

import torch
from explicit_sums import perturbed
from link_cases import errors, predicted_errors

import otfs_torch as ot

GRID = ot.Grid(7, 5, "rcp", 3)
MASK = torch.fft.fftfreq(35).abs() < 0.33
# Column 1 has no allowed bin, and the others differ.
RAGGED = (torch.arange(35) % 5 != 1) & (torch.arange(35) % 3 > 0)
CP_GRID = ot.Grid(7, 5, "cp", 2)
SUBCARRIERS = torch.tensor([1, 1, 0, 0, 1, 1, 1], dtype=torch.bool)


def given_matrices(mask, grid=GRID):
    sizes = mask.view(grid.shape).sum(0).tolist()
    return [torch.randn(size, max(0, size - 1), dtype=torch.complex128) for size in sizes]


PRECODERS = {
    **{
        f"{mixing}, {name}": lambda mixing=mixing, arguments=arguments: ot.NSLPPrecoder(
            GRID, mixing=mixing, **arguments
        )
        for mixing in ("identity", "dft", "learned", "systematic", "systematic-first-rows")
        for name, arguments in {
            "band": {"mask": MASK},
            "ragged": {"mask": RAGGED},
            "few symbols": {"mask": RAGGED, "num_symbols": 3},
        }.items()
    },
    "learned, free": lambda: ot.NSLPPrecoder(GRID, RAGGED, "learned", orthonormal=False),
    "given": lambda: ot.NSLPPrecoder(GRID, RAGGED, given_matrices(RAGGED)),
    "spread": lambda: ot.SpreadPrecoder(GRID, RAGGED),
    "spread, fixed": lambda: ot.SpreadPrecoder(GRID, MASK, taper_db=5, reserved=3),
    "spread, trainable": lambda: ot.SpreadPrecoder(GRID, MASK, reserved=2, trainable=True),
    "spread, time-frequency": lambda: ot.SpreadPrecoder(
        GRID, MASK, taper_db=5, reserved=2, trainable=True, spreading="time-frequency"
    ),
    "water-filling": lambda: ot.WaterFillingPrecoder(GRID, MASK, 10, spread=True),
    "subcarriers": lambda: ot.SubcarrierPrecoder(CP_GRID, SUBCARRIERS),
}


def build(name):
    """With its weights far from where they start."""
    return perturbed(PRECODERS[name](), 0.3)


def images(precoder):
    """The grid `[K, M, N]` of each symbol alone."""
    return precoder(torch.eye(precoder.num_symbols, dtype=torch.complex128)).detach()


def column_to_bins(grid, column):
    """F_k of the paper, `[M, M]`."""
    index = torch.arange(grid.num_delay, dtype=torch.float64)
    cycles = torch.outer(index * grid.num_doppler + column, index) / grid.num_cells
    return torch.exp(-2j * math.pi * cycles) / math.sqrt(grid.num_delay)


def dft(size):
    index = torch.arange(size, dtype=torch.float64)
    return torch.exp(-2j * math.pi * torch.outer(index, index) / size) / math.sqrt(max(1, size))


@torch.no_grad()
def counted_errors(link, scenario, frames, snr_db):
    """The bit errors, and how many the LLRs predict."""
    drawn = scenario.draw(frames, link.num_bits, snr_db)
    received = scenario.propagate(link.transmit(drawn.bits, drawn.channel), drawn)
    llr = link.receive(received, drawn.channel, drawn.noise_var)
    return errors(llr, drawn.bits), predicted_errors(llr)
