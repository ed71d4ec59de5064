import pytest
import torch
from run_cases import scenario
from torch.utils.data import DataLoader

from otfs_torch.experiments import FrameDataModule, FrameDataset, load_scenario


def dataset(**options):
    return FrameDataset(scenario(), **{"num_bits": 32, "snr_db": 10, "batch_size": 3, **options})


def test_an_item_is_always_the_same_batch():
    first, again = dataset()[5], dataset(num_batches=6)[-1]
    assert torch.equal(first.bits, again.bits)
    assert torch.equal(first.noise, again.noise)
    assert torch.equal(first.channel.gain, again.channel.gain)
    assert (first.bits.shape, first.noise.shape, first.noise_var.shape) == ((3, 32), (3, 18), (3,))


def test_splits_seeds_and_items_share_no_frame():
    # Seeds that differ only above bit 32, which torch's generator would drop.
    marks = [
        dataset(split=split, seed=seed)[index].noise[0, 0].item()
        for split in ("train", "validation", "test")
        for seed in (0, 1, 2**32)
        for index in range(4)
    ]
    assert len(set(marks)) == 36


def test_channel_and_noise_do_not_depend_on_rate_snr_or_precision():
    first, other = dataset()[0], dataset(num_bits=7, snr_db=(0, 30), dtype=torch.complex128)[0]
    assert other.noise.dtype == other.channel.gain.dtype == torch.complex128
    assert torch.equal(first.noise, other.noise.to(torch.complex64))
    assert torch.allclose(first.channel.gain, other.channel.gain.to(torch.complex64))
    assert torch.equal(first.channel.doppler, other.channel.doppler)


def test_a_range_of_snrs_is_even_in_decibels_and_bits_are_fair():
    frames = dataset(snr_db=(5, 15), batch_size=4000)[0]
    snr_db = (-10 * frames.noise_var.log10()).sort().values
    assert (snr_db - torch.linspace(5, 15, 4000)).abs().max() < 0.3
    assert frames.bits.float().mean() == pytest.approx(0.5, abs=0.005)


def test_a_loader_gives_every_batch_and_ends():
    data = dataset(num_batches=3)
    loaded = list(DataLoader(data, batch_size=None))
    assert len(loaded) == len(list(data)) == 3
    assert torch.equal(loaded[2].noise, data[2].noise)


def test_training_frames_are_fresh_and_validation_frames_fixed():
    module = FrameDataModule(scenario(), 32, 10, 4, batches_per_epoch=2, validation_frames=9)
    state = torch.get_rng_state()

    def two_epochs(loader):
        return [frames.noise[0, 0].item() for _ in range(2) for frames in loader]

    training, validation = (
        two_epochs(module.train_dataloader()),
        two_epochs(module.val_dataloader()),
    )
    assert len(set(training)) == 4
    assert validation[:3] == validation[3:]
    assert len({*training, *validation, *two_epochs(module.test_dataloader())}) == 10
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", ["reference-8x8", "tdl-64x16"])
def test_a_slice_of_frames_arrives_as_it_does_in_the_batch(name):
    loaded = load_scenario(name, {"max_carrier_offset_hz": 100, "phase_noise_hz": 10})
    frames = loaded.draw(4, 8, (0, 20))
    sent = torch.randn(4, loaded.grid.num_samples, dtype=torch.complex64)
    part = loaded.propagate(sent[1:3], frames[1:3])
    assert (part - loaded.propagate(sent, frames)[1:3]).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": (10, 5)}, "snr_db must be one value or"),
        ({"snr_db": (1, 2, 3)}, "snr_db must be one value or"),
        ({"split": "valid"}, "did you mean 'validation'"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"batch_size": 10**10}, r"would need [\d,.]+ GiB"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dataset(**options)[0]
