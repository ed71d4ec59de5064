import pytest
import torch
from explicit_sums import assert_near, randn
from precoder_cases import GRID, MASK, RAGGED, build, column_to_bins, dft, given_matrices, images

import otfs_torch as ot

WIDE = ot.Grid(24, 6, "rcp", 2)


def matrix_form(grid, mask, mixings):
    """`P_k = F_k[J_k]ᴴ·U_k`, scaled to its trace, as the grid `[K, M, N]` of each symbol."""
    grids = []
    for column, mixing in enumerate(mixings):
        matrix = column_to_bins(grid, column)[mask.view(grid.shape)[:, column]].mH @ mixing
        for vector in (matrix * mixing.shape[1] ** 0.5 / matrix.norm()).mT:
            grids.append(torch.zeros(grid.shape, dtype=torch.complex128))
            grids[-1][:, column] = vector
    return torch.stack(grids)


@pytest.mark.parametrize("mixing", ["identity", "dft", "learned", "given"])
@pytest.mark.parametrize("kind", ["band", "ragged", "random", "all", "one"])
def test_the_ffts_equal_the_matrix_form(mixing, kind):
    grid, mask = {
        "band": (GRID, MASK),
        "ragged": (GRID, RAGGED),
        "random": (WIDE, torch.rand(144) < 0.5),
        "all": (ot.Grid(4, 3), torch.ones(12, dtype=torch.bool)),
        "one": (GRID, torch.arange(35) % 30 == 3),
    }[kind]
    sizes = mask.view(grid.shape).sum(0).tolist()
    if mixing == "given":
        mixing = mixings = given_matrices(mask, grid)
    else:
        mixings = [dft(size) if mixing == "dft" else torch.eye(size).cdouble() for size in sizes]
    assert_near(images(ot.NSLPPrecoder(grid, mask, mixing)), matrix_form(grid, mask, mixings))


@pytest.mark.parametrize("mixing", ["identity", "dft"])
def test_the_fullest_columns_give_up_symbols(mixing):
    assert MASK.view(GRID.shape).sum(0).tolist() == [5, 5, 4, 4, 5]
    mixings = [dft(n) if mixing == "dft" else torch.eye(n).cdouble() for n in (5, 5, 4, 4, 5)]
    expected = matrix_form(GRID, MASK, [matrix[:, :4] for matrix in mixings])
    assert_near(images(ot.NSLPPrecoder(GRID, MASK, mixing, num_symbols=20)), expected)


def test_learned_columns_stay_orthonormal():
    vectors = images(build("learned, ragged")).flatten(1)
    assert_near(vectors @ vectors.mH, torch.eye(len(vectors)))


@pytest.mark.parametrize("mixing", ["systematic", "systematic-first-rows"])
@pytest.mark.parametrize("shape", ["band", "ragged", "few symbols"])
def test_systematic_symbols_can_be_read_out(mixing, shape):
    precoder = build(f"{mixing}, {shape}")
    symbols = randn(2, precoder.num_symbols)
    assert_near(precoder.read_out(precoder(symbols)), symbols)
    # Reading takes one cell a symbol, and solves nothing.
    taken = precoder.read_out(torch.eye(35, dtype=torch.complex128).view(35, 7, 5))
    assert (taken != 0).sum(0).tolist() == [1] * precoder.num_symbols


def test_the_first_rows_form_is_the_papers():
    bases = [column_to_bins(GRID, k)[MASK.view(GRID.shape)[:, k]].mH for k in range(5)]
    mixings = [basis[: basis.shape[1]].inverse() for basis in bases]
    precoder = ot.NSLPPrecoder(GRID, MASK, "systematic-first-rows")
    assert_near(images(precoder), matrix_form(GRID, MASK, mixings))


def lte_band(num_delay):
    grid = ot.Grid(num_delay, 2048 // num_delay, "rcp", 0, 30.72e6 / num_delay)
    return grid, ot.band_mask(grid, [(-9e6, 9e6)])


def test_pivoted_rows_are_well_conditioned_at_64():
    precoder = ot.NSLPPrecoder(*lte_band(64), "systematic")
    grids = images(precoder)
    matrices = [grids[grids[:, :, k].abs().amax(1) > 1e-9, :, k] for k in range(32)]
    worst = max(float(torch.linalg.cond(matrix)) for matrix in matrices)
    assert worst == pytest.approx(precoder.condition_number)
    assert worst < 10


def test_the_first_rows_form_is_refused_where_the_dtype_cannot_carry_it():
    with pytest.raises(ValueError, match=r"condition number \d.*e\+1\d.*float64"):
        ot.NSLPPrecoder(*lte_band(64), "systematic-first-rows")
    precoder = ot.NSLPPrecoder(*lte_band(32), "systematic-first-rows")
    symbols = randn(precoder.num_symbols)
    assert_near(precoder.read_out(precoder(symbols)), symbols, 1e-6)
    with pytest.raises(ValueError, match=r"condition number \d.*e\+06.*float32.*use float64"):
        precoder(symbols.cfloat())


def test_half_the_bins_nulled_leave_the_awgn_error_rate():
    grid = ot.Grid(32, 16, "rcp", 0)
    precoder = ot.NSLPPrecoder(grid, torch.rand(512) < 0.5, "dft")
    link = ot.Link(grid, detector=ot.LMMSEDetector(), precoder=precoder)
    flat = ot.Paths(torch.ones(1, dtype=torch.complex64), torch.tensor([0]), torch.zeros(1))
    bits = torch.randint(2, (200, link.num_bits))
    llr = link.receive(ot.DDChannel(grid)(link.transmit(bits), flat, 0.25), flat, 0.25)
    theory = float(torch.special.ndtr(torch.tensor(-2.0)))
    assert ((llr > 0) != bits).float().mean() == pytest.approx(theory, rel=0.07)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ot.Grid(7, 5, "cp", 1), MASK), "SubcarrierPrecoder"),
        ((ot.Grid(7, 5, "zp", 1), MASK), "zero rows"),
        ((GRID, MASK[1:]), r"shape \[35\]"),
        ((GRID, MASK.float()), "bool"),
        ((GRID, MASK & False), "allows none"),
        ((GRID, MASK, "dtf"), "did you mean 'dft'"),
        ((GRID, MASK, "dft", 24), "at most the 23"),
        ((GRID, MASK, [torch.eye(5)] * 5), r"mixing\[2\] must have shape"),
        ((GRID, MASK, [torch.eye(5)]), "5 matrices"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ot.NSLPPrecoder(*arguments)


def test_masks_from_bands():
    grid = ot.Grid(32, 16, "rcp", 6)
    assert ot.band_mask(grid, [(-192e3, 192e3)], [(72e3, 96e3)]).sum() == 383
    assert ot.band_mask(grid, [(0, 937.5)]).nonzero().flatten().tolist() == [0, 1]
    for bands, message in [
        ([(4e9, 5e9)], "carrier"),
        ([(2, 1)], "low, high"),
        ([(1, 2)], "no bin"),
    ]:
        with pytest.raises(ValueError, match=message):
            ot.band_mask(grid, bands)
