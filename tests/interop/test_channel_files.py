import hashlib
import re
import sys

import lightning
import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, benchmark, load_results, load_scenario, train
from otfs_torch.interop import PathsFile, ProfileFile, TapsFile

GRID = ot.Grid(16, 4, "cp", 4, subcarrier_spacing=62.5e3)
PROFILE = "delay_ns,power_db\n0,0\n1090,-1.5\n2510.5,-7\n"
SPLITS = ("train", "validation", "test")


def saved(folder, content, name="channel.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def draw(model, frames=4):
    return model.sample(GRID, frames, generator=torch.Generator().manual_seed(0))


def taps(model, frames=4):
    return ot.to_taps(draw(model, frames), GRID).taps


@pytest.mark.parametrize(
    "content",
    [
        PROFILE,
        "delay_ns;power_db\r\n0;0\r\n1090;-1,5\r\n2510,5;-7\r\n",
        "Delay (ns);Power (dB)\n0;0\n1.090;\u22121,5\n2.510,5;\u22127\n",
        'delay_ns,power_db\n0,0\n"1,090",-1.5\n"2,510.5",-7\n',
        "\ufeffDelay, power\n,\nDELAY [NS], POWER [DB],\n\n0,0,\n1090,-1.5,\n,,\n2510.5,-7",
        "Tap\tPower/dB\tDelay/µs\n1\t0\t0\n2\t-1.5\t1.09\n3\t-7\t2.5105\n".encode("utf-16"),
        "sep=;\nDelay (µs);Power (dB)\n0;0\n1,09;-1,5\n2,5105;-7\n".encode("cp1252"),
        "delay_ns,power_db\n0,0\n#500,-3\n### later taps!\n1090,-1.5\n#\n2510.5,-7\n",
        "# delay_s power_dbm\n0 -60\n1.09e-06   -61.5\n2.5105E-6 -67\n",
        f"delay_samples,power_linear\n0,1\n1.09,{10**-0.15}\n2.5105,{10**-0.7}\n",
    ],
)
def test_a_profile_is_read_however_it_was_saved(tmp_path, content):
    expected = ot.FadingChannel(ot.DelayProfile((0, 1090e-9, 2510.5e-9), (0, -1.5, -7)), 300)
    model = ProfileFile(saved(tmp_path, content), 300)
    assert (taps(model) - taps(expected)).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("delay,power_db\n0,0\n", "'delay' needs a unit"),
        ("delays,power_db\n0,0\n", "'delays' needs a unit"),
        ("PATH DELAYS,power_db\n0,0\n", "'PATH DELAYS' needs a unit"),
        ("taus,power_db\n0,0\n", "'taus' needs a unit"),
        ("Delay's [],power_db\n0,0\n", "needs a unit"),
        ("delay_ns,powers\n0,0\n", "'powers' needs a unit"),
        ("delay_ns,gains\n0,0\n", "'gains' needs a unit"),
        ("delay_ns,Power\n0,0\n", "'Power' needs a unit"),
        ("delay (m),power_db\n0,0\n", "'delay (m)' needs a unit"),
        ("delay (Âµs),power_db\n0,0\n", "needs a unit"),
        ("delay_ns\n0\n", "power_db is missing"),
        ("0,0\n30,-1\n", "no header"),
        ("", "no header"),
        ("delay_ns,power_db\n", "no rows"),
        ("delay_ns,delay_us,power_db\n0,0,0\n", "keep one"),
        ("delay_ns,power_db\n0,0\n30,-1,5\n", "line 3: this row has more cells"),
        ("delay_ns,power_db\n0,0\n\n30,\n", "line 4: the cell under 'power_db' is empty"),
        ("delay_ns,power_db\n0,nan\n", "line 2: 'power_db' must be a finite number"),
        ("delay_ns,power_db\n-5,0\n", "at least 0"),
        ("delay_ns;power_db\n0;0\n1.090;-1\n", "line 3: '1.090' could have decimals or thousands"),
        ('delay_ns,power_db\n"1,090",-1\n', "could have decimals or thousands"),
        ("delay_ns;power_db\n0;-0,5\n1.5;-1\n", "different decimal marks"),
        ("delay_ns,power_db\n0,0\n#N/A,-3\n", "line 3: 'delay_ns' must be a finite number"),
        ("delay_ns;power_db\n0;0\n#DIV/0!;-3\n", "got '#DIV/0!'"),
        ("delay_ns,power_db\n0,0\n#####,-3\n", "got '#####'"),
        ("tap,delay_ns,power_db\n1,0,0\n2,30,-3\nTotal,30,-3\n", "line 4: the row 'Total'"),
        ("delay_s,power_db\n300,0\n", "name the column delay_ns"),
    ],
)
def test_a_faulty_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        ProfileFile(saved(tmp_path, content), 30)


@pytest.mark.parametrize(
    "content",
    [
        "delay_us,doppler_hz,gain_re,gain_im\n0,0,3,0\n2,-6250,0,4\n",
        f"Delay/samples,Doppler/bins,Power/dB,Phase/°\n0,0,{20 * np.log10(0.75)},0\n2,-.5,0,90",
        f"delay_ns,doppler_khz,gain_linear,phase_rad\n0,0,3,0\n2000,-6.25,4,{np.pi / 2}\n",
    ],
)
def test_paths_are_converted_to_the_grid(tmp_path, content):
    paths = draw(PathsFile(saved(tmp_path, content)), 1)
    assert (paths.gain - torch.tensor([[0.6, 0.8j]])).abs().max() < 1e-6
    assert paths.delay.tolist() == [[0, 2]]
    assert not paths.delay.is_floating_point()
    assert paths.doppler.tolist() == [[0, -0.5]]


@pytest.mark.parametrize("heading", ["delay_s", "delays_s", "delayS", "Delays (s)", "delay in s"])
def test_rays_without_a_doppler_column_stand_still(tmp_path, heading):
    paths = draw(PathsFile(saved(tmp_path, f"{heading},gains_re,gains_im\n0,3,0\n2e-6,0,4\n")), 1)
    assert (paths.gain - torch.tensor([[0.6, 0.8j]])).abs().max() < 1e-6
    assert (paths.delay.tolist(), paths.doppler.tolist()) == ([[0, 2]], [[0, 0]])


@pytest.mark.filterwarnings("ignore:.*not used")
@pytest.mark.parametrize("heading", ["dopplers", "dopler_hz", "fd", "nu (Hz)", "velocity"])
def test_a_misspelt_doppler_column_is_not_taken_for_none(tmp_path, heading):
    with pytest.raises(ValueError, match="needs a unit|doppler_hz is missing"):
        PathsFile(saved(tmp_path, f"delay_ns,power_db,{heading}\n0,0,50\n"))


def test_paths_without_phases_fade(tmp_path):
    model = PathsFile(saved(tmp_path, "delay_ns,doppler_hz,power_linear\n0,0,3\n500,9,1\n"))
    power = draw(model, 20_000).gain.abs().square()
    assert power.mean(0).tolist() == pytest.approx([0.75, 0.25], rel=0.03)
    assert power.std(0).tolist() == pytest.approx([0.75, 0.25], rel=0.05)


def test_the_parts_of_a_paths_file_share_no_channel(tmp_path):
    rows = [f"c{c},{p},{c},{c + 1},0" for c in range(10) for p in range(1 + c % 3)]
    text = "\n".join(["channel,delay_samples,doppler_bins,gain_re,gain_im", *rows])
    model = PathsFile(saved(tmp_path, text))
    parts = [draw(model.for_split(split), 4000) for split in SPLITS]
    assert [part.doppler[:, 0].unique().tolist() for part in parts] == [[*range(7)], [7], [8, 9]]
    for part in parts:
        assert part.gain.abs().square().sum(-1).mean() == pytest.approx(1, rel=0.05)
    each = draw(PathsFile(model.file, normalize="each"), 50)
    assert (each.gain.abs().square().sum(-1) - 1).abs().max() < 1e-6
    with pytest.raises(ValueError, match="leaves none"):
        PathsFile(model.file, split=(0, 0, 1)).for_split("train")


def test_doubtful_paths_files_warn(tmp_path):
    with pytest.warns(UserWarning, match=r"not used: \['run'\]"):
        model = PathsFile(saved(tmp_path, "run,delay_ns,doppler_hz,re,im\n1,0,0,1,0\n"))
    with pytest.warns(UserWarning, match="training and testing meet the same"):
        model.for_split("train")


def write_array(path, array):
    if path.name == "h.npy":
        np.save(path, array)
    elif path.name == "h.npz":
        np.savez(path, h=array, rate=1e6)
    elif path.name == "v5.mat":
        pytest.importorskip("scipy.io").savemat(path, {"h": array, "rate": 1e6})
    else:
        pairs = np.rec.fromarrays([array.real.T, array.imag.T], names=["real", "imag"])
        with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
            file["h"], file["rate"] = pairs, [[1e6]]
    return path


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "v5.mat", "v73.mat"])
def test_taps_come_from_every_file_type(tmp_path, name):
    array = torch.randn(3, GRID.num_samples, 5, dtype=torch.complex128).numpy() * 1e-7
    model = TapsFile(write_array(tmp_path / name, array), first_lag=-1)
    for split, truth in zip(SPLITS, torch.from_numpy(array), strict=True):
        channel = draw(model.for_split(split))
        assert channel.first_lag == -1
        assert (
            channel.taps - truth / truth.abs().square().sum(-1).mean().sqrt()
        ).abs().max() < 1e-6


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "v5.mat", "v73.mat"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.5])
def test_a_truncated_array_is_named(tmp_path, name, kept):
    content = write_array(tmp_path / name, np.ones((3, 80, 5), complex)).read_bytes()
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        TapsFile(saved(tmp_path, content[: int(kept * len(content))], name))


def test_one_long_measurement_is_split_in_time(tmp_path):
    phase = np.arange(1000) / 1000
    model = TapsFile(
        write_array(tmp_path / "h.npy", np.exp(1j * phase)[None]), axes=("lag", "time")
    )
    seen = [(1000 * taps(model.for_split(split), 5000).angle()).round() for split in SPLITS]
    assert [(part.min(), part.max()) for part in seen] == [(0, 699), (700, 799), (800, 999)]


def test_slow_snapshots_at_another_rate_match_the_path_they_sample(tmp_path):
    hertz, array = 4000, np.zeros((40, 8), complex)
    array[:, 3] = np.exp(2j * np.pi * hertz * np.arange(40) / 80e3)
    file = write_array(tmp_path / "h.npy", array)
    model = TapsFile(file, axes=("time", "lag"), sample_rate=2e6, snapshot_rate=80e3)
    channel = draw(model)
    lags = channel.first_lag + torch.arange(channel.taps.shape[-1])
    shape = torch.sinc(lags - 1.5) / torch.sinc(lags - 1.5).norm()
    turning = torch.exp(2j * torch.pi * hertz * torch.arange(GRID.num_samples) / 1e6)
    start = channel.taps[:, :1, lags == 1].sgn()
    assert (channel.taps - start * turning.unsqueeze(-1) * shape).abs().max() < 1e-3
    delay, doppler = model.limits(GRID)
    assert (delay, doppler) == pytest.approx((1.5, 2**0.5 * hertz / GRID.doppler_resolution), 0.01)


def test_constant_channels_need_no_time_axis(tmp_path):
    file = write_array(tmp_path / "h.npy", np.eye(5))
    test = taps(TapsFile(file, axes=("channel", "lag")).for_split("test"))
    assert torch.equal(test.real, torch.eye(5)[4].expand(test.shape))


def test_faulty_arrays_name_the_cause(tmp_path, monkeypatch):
    file = tmp_path / "h.npy"
    with pytest.raises(ValueError, match=r"shape \[9, 4\], and axes must name"):
        TapsFile(write_array(file, np.ones((9, 4))))
    with pytest.raises(ValueError, match="a frame spans 80 time steps"):
        draw(TapsFile(file, axes=("time", "lag")))
    with pytest.raises(ValueError, match="NaN"):
        TapsFile(write_array(file, np.array([1, np.nan])))
    with pytest.raises(ValueError, match="no tap that is not 0"):
        TapsFile(write_array(file, np.zeros(4)))
    np.savez(tmp_path / "two.npz", a=np.ones(4), b=np.ones(3))
    with pytest.raises(ValueError, match=r"\['a', 'b'\]; name one"):
        TapsFile(tmp_path / "two.npz")
    assert taps(TapsFile(tmp_path / "two.npz", "b")).shape[-1] == 3
    monkeypatch.setitem(sys.modules, "scipy.io.matlab", None)
    with pytest.raises(ImportError, match=r"otfs-torch\[matlab\]"):
        TapsFile(saved(tmp_path, "MATLAB", "h.mat"))


@pytest.mark.parametrize(
    "channel",
    [
        "{type: ProfileFile, file: profile.csv, speed_kmh: 100}",
        "{type: PathsFile, file: paths.csv}",
        "{type: TapsFile, file: h.npy}",
    ],
)
def test_a_scenario_names_a_file_beside_it(tmp_path, channel):
    saved(tmp_path, PROFILE, "profile.csv")
    saved(tmp_path, "delay_ns,doppler_hz,power_db\n0,0,0\n1500,800,-3\n", "paths.csv")
    write_array(tmp_path / "h.npy", torch.randn(20, 1, 3, dtype=torch.complex64).numpy())
    text = f"grid: {{num_delay: 16, num_doppler: 4, pad_length: 4}}\nchannel: {channel}\n"
    scenario = load_scenario(saved(tmp_path, text, "mine.yaml"))
    first = benchmark(scenario, snr_db=[0, 20], frames=60)
    again = benchmark(scenario.settings(), snr_db=[0], frames=60, batch_size=7)
    assert first.point("EP", 20).ber < first.point("EP", 0).ber / 10
    assert again.point("LMMSE", 0).bit_errors == first.point("LMMSE", 0).bit_errors


@pytest.mark.filterwarnings("ignore:a channel delay")
def test_a_link_trains_on_one_part_and_is_benchmarked_on_another(tmp_path):
    # The test part echoes only after the frame has ended, so only the benchmark can see errors.
    array = np.zeros((3, 1, 120))
    array[:2, 0, 0] = array[2, 0, -1] = 1
    channel = {"type": "TapsFile", "file": str(write_array(tmp_path / "h.npy", array))}
    grid = {"num_delay": 8, "num_doppler": 4}
    with pytest.warns(UserWarning, match="pass pad_length"):
        scenario = load_scenario({"grid": grid, "channel": channel})
    link = ot.Link(scenario.grid, ot.TrainableConstellation(4), ot.LMMSEDetector())
    model = Autoencoder(link, scenario, snr_db=20, batch_size=4, validation_frames=8)
    trainer = lightning.Trainer(max_steps=2, logger=False, enable_checkpointing=False)
    trainer.fit(model)
    assert trainer.callback_metrics["loss"] < 1e-3
    assert trainer.validate(model, verbose=False)[0]["val_ber"] == 0
    assert benchmark(scenario, {"it": link}, snr_db=[20], frames=8).point("it", 20).ber > 0.3


FILE_KINDS = {
    "ProfileFile": {"speed_kmh": 100},
    "PathsFile": {},
    "TapsFile": {"axes": ["channel", "lag"]},
}


def echo_scenario(folder, kind, echo, stem="h"):
    """Write a file of two taps, of which the second has the power `echo`."""
    if kind == "TapsFile":
        file = write_array(folder / f"{stem}.npy", np.tile([1, echo**0.5], (5, 1)))
    else:
        heading, cell = (",doppler_hz", ",0") if kind == "PathsFile" else ("", "")
        text = f"delay_samples,power_linear{heading}\n0,1{cell}\n1,{echo}{cell}\n"
        file = saved(folder, text, f"{stem}.csv")
    return file, {
        "grid": {"num_delay": 8, "num_doppler": 4, "pad_length": 2},
        "channel": {"type": kind, "file": str(file), **FILE_KINDS[kind]},
        "benchmark": {"snr_db": [5], "frames": 20},
    }


@pytest.mark.parametrize("kind", FILE_KINDS)
def test_a_benchmark_is_not_resumed_or_repeated_on_a_changed_file(tmp_path, kind):
    file, settings = echo_scenario(tmp_path, kind, 0.1)
    out = tmp_path / "r"
    first = benchmark(settings, out=out)
    echo_scenario(tmp_path, kind, 0.9)
    with pytest.raises(ValueError, match=f"{file.name} has changed"):
        benchmark(settings, out=out, resume=True)
    with pytest.raises(ValueError, match=f"{file.name} has changed"):
        benchmark(out)
    assert load_scenario(out, {"channel.sha256": None}).channel.file == file

    echo_scenario(tmp_path, kind, 0.1)
    assert benchmark(settings, out=out, resume=True).points == first.points
    recorded = load_results(out).scenario["channel"]["sha256"]
    assert recorded == hashlib.sha256(file.read_bytes()).hexdigest()
    assert load_scenario(settings, {"channel.sha256": recorded.upper()}).channel.sha256 == recorded


def test_training_is_not_resumed_on_a_changed_file(tmp_path):
    _, settings = echo_scenario(tmp_path, "ProfileFile", 0.1)
    recipe = {
        "scenario": settings,
        "link": {"detector": {"type": "neural", "iterations": 2}},
        "training": {"snr_db": 10, "batch_size": 4, "validation_frames": 8},
        "trainer": {"max_steps": 2},
        "benchmark": False,
    }
    out = train(recipe, tmp_path / "r")
    echo_scenario(tmp_path, "ProfileFile", 0.9)
    for again in recipe, out:
        with pytest.raises(ValueError, match="h.csv has changed"):
            train(again, out, resume=True)


def test_naming_another_file_drops_the_digest_of_the_first(tmp_path):
    scenario = load_scenario(echo_scenario(tmp_path, "PathsFile", 0.1)[1])
    other, _ = echo_scenario(tmp_path, "PathsFile", 0.9, "other")
    assert load_scenario(scenario, {"Channel.File": str(other)}).channel.file == other
    with pytest.raises(ValueError, match="other.csv has changed"):
        load_scenario(
            scenario, {"channel.sha256": scenario.channel.sha256, "channel.file": str(other)}
        )
