"""The hardware keys of a scenario: their order, their draws, and what benchmarks make of them."""

import csv
import dataclasses
import pickle

import pytest
import torch
from explicit_sums import assert_near, randn
from run_cases import counts, scenario, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import System, benchmark, load_scenario, measure_transmitter
from otfs_torch.experiments.figures.spectrum_plots import plot_spectrum
from otfs_torch.experiments.paddings import on_grid

OLD = {"amplifier.backoff_db": [1, 7], "phase_noise_hz": [0, 90], "max_carrier_offset_hz": 200}
NEW = {
    "amplifier.phase_deg": [-10, 20],
    "transmit_iq_imbalance": {"gain_db": [-1, 1], "phase_deg": [-5, 5]},
    "impulsive_noise": {"probability": [0.1, 0.4], "power_db": [0, 10]},
    "iq_imbalance": {"gain_db": [0, 2], "phase_deg": [-8, 0]},
    "adc": {"bits": [3, 6]},
    "noise_var_error_db": [-6, 6],
}
USERS = {"type": "Uplink", "users": [{"channel": scenario()["channel"]}] * 2}
ANTENNAS = {
    "one": {},
    "array": {"num_tx": 2, "num_rx": 3},
    "uplink": {"channel": USERS, "num_rx": 3},
}


def load(*changes):
    return load_scenario(scenario({key: value for each in changes for key, value in each.items()}))


@pytest.mark.parametrize("antennas", ANTENNAS)
def test_each_antenna_goes_through_fixed_layers_in_the_documented_order(antennas):
    def each(waveforms, layer):
        return torch.stack([layer(index)(row) for index, row in enumerate(waveforms)])

    def drawn(name, antenna=0):
        values = getattr(frames, name)[1]
        return (values[antenna] if values.ndim else values).item()

    def mixer(side):
        return lambda a: ot.IQImbalance(drawn(f"{side}_gain_db", a), drawn(f"{side}_phase_deg", a))

    case = load(NEW, {"amplifier.backoff_db": 3}, ANTENNAS[antennas])
    frames, length = case.draw(2, 1, 10, dtype=torch.complex128), case.grid.num_samples
    sent = randn(2, *([] if antennas == "one" else [2]), length)
    s = each(sent[1].view(-1, length), mixer("transmit_iq"))
    s = each(s, lambda a: ot.RappAmplifier(3, 2, drawn("amplifier_phase_deg", a)))
    r = ot.DDChannel(case.grid)(s.view(sent[1:].shape), frames[1:].channel)[0]
    r += 0.1**0.5 * frames.noise[1] + 10 ** (drawn("impulse_power_db") / 20) * frames.impulses[1]
    r = each(each(r.view(-1, length), mixer("iq")), lambda _: ot.ADC(drawn("adc_bits")))
    assert_near(case.propagate(sent, frames)[1].view(r.shape), r, 1e-7)


@pytest.mark.parametrize(("antennas", "senders"), [("array", ()), ("uplink", (2,))])
def test_which_draws_antennas_share(antennas, senders):
    frames = load(NEW, ANTENNAS[antennas]).draw(600, 1, 10)
    shapes = {name: values.shape[1:] for name, values in frames.tensors().items()}
    assert shapes["amplifier_phase_deg"] == senders
    assert (shapes["transmit_iq_gain_db"], shapes["iq_phase_deg"]) == ((2,), (3,))
    assert shapes["adc_bits"] == shapes["impulse_power_db"] == shapes["noise_var_error_db"] == ()
    assert frames.adc_bits.unique().tolist() == [3, 4, 5, 6]
    is_struck = frames.impulses != 0
    assert torch.equal(is_struck.all(1), is_struck.any(1))
    for half in frames.impulse_probability.argsort().chunk(2):
        assert_near(is_struck[half].double().mean(), frames.impulse_probability[half].mean(), 0.02)
    assert_near(frames.impulses.mT[is_struck[:, 0]].mT.cov(), torch.eye(3), 0.08)


def test_the_draws_fill_their_ranges_independently():
    drawn = load(OLD, NEW).draw(3000, 1, 10).tensors()
    for name, low, high in [("amplifier_phase_deg", -10, 20), ("noise_var_error_db", -6, 6)]:
        shares = torch.linspace(0, 1, 5).double()
        assert_near(drawn[name].quantile(shares), low + (high - low) * shares, (high - low) / 30)
    rows = [v.double() for name, v in drawn.items() if v.ndim == 1 and name != "noise_var"]
    assert len(rows) == 12
    assert_near(torch.stack(rows).corrcoef(), torch.eye(12), 0.08)


@pytest.mark.parametrize("key", NEW)
def test_a_key_changes_no_other_draw(key):
    others = {name: value for name, value in NEW.items() if name != key}
    few, more = (load(OLD, keys).draw(3, 5, (0, 9)) for keys in (others, NEW))
    assert few.tensors().keys() < more.tensors().keys()
    assert all(torch.equal(values, more.tensors()[name]) for name, values in few.tensors().items())
    assert torch.equal(few.channel.gain, more.channel.gain)


def test_frames_carry_every_draw_when_cut_joined_and_moved():
    case = load(OLD, NEW)
    size = case.frames_per_block
    blocks = [case.draw(size, 4, 10, index=(index,)) for index in (0, 1)]
    joined = case.numbered_frames(range(size - 2, size + 1), 4, 10)
    assert joined.tensors().keys() == vars(joined).keys() - {"channel"}
    for name, values in joined.tensors().items():
        first, second = (getattr(block, name) for block in blocks)
        assert torch.equal(values, torch.cat([first[-2:], second[:1]]))
        assert getattr(joined.to("meta"), name).is_meta
    on_meta = case.draw(2, 4, 10, device="meta")
    assert case.propagate(on_meta.noise, on_meta).is_meta


def test_another_padding_meets_the_same_hardware():
    case = load(OLD, NEW)
    padded = on_grid(case, dataclasses.replace(case.grid, padding="cp"))
    ours, theirs = (each.draw(4, 1, 10).tensors() for each in (case, padded))
    assert theirs["impulses"].shape == (4, 24)
    assert all(
        torch.equal(theirs[name], values) for name, values in ours.items() if values.ndim == 1
    )


def test_records_and_pickles_need_the_keys_only_where_they_are_used():
    plain, keys = load(), {key for key in NEW if "." not in key}
    assert not keys & plain.settings().keys()
    again = load_scenario(load(OLD, NEW).settings())
    assert torch.equal(
        *(s.propagate((f := s.draw(2, 1, 9)).noise, f) for s in (again, load(OLD, NEW)))
    )
    frames = plain.draw(2, 1, 9)
    old, old_frames = pickle.loads(pickle.dumps((plain, frames)))
    for key in keys:
        del vars(old)[key]
    for name in vars(frames).keys() - {"channel", "offset_hz", "phase_steps", *frames.tensors()}:
        del vars(old_frames)[name]
    assert torch.equal(
        old.propagate(frames.noise, old_frames[:]), plain.propagate(frames.noise, frames)
    )


def test_only_the_receiver_gets_the_wrong_noise_variance():
    plain, wrong = load(), load({"noise_var_error_db": -6})
    system = System(ot.Link(plain.grid, detector=ot.LMMSEDetector()))
    right, frames = (each.draw(4, system.num_bits, 10) for each in (plain, wrong))
    received = wrong.propagate(system.transmit(frames), frames)
    assert torch.equal(received, plain.propagate(system.transmit(right), right))
    expected = system.link.receive(received, frames.channel, 10**-1.6)
    assert_near(system.receive(received, frames), expected, 1e-4 * expected.abs().max())
    bound = dataclasses.replace(system, bound=True)
    assert torch.equal(bound.receive(received, frames), bound.receive(received, right))


@pytest.mark.filterwarnings("ignore:.*LLRs predict")
def test_results_say_who_was_told_a_wrong_noise_variance():
    systems = {"LMMSE": {"detector": "lmmse"}, "bound": {"bound": True}}
    results = benchmark(scenario(), systems, sweep={"noise_var_error_db": [0, 6]}, frames=2)
    assert results.at(noise_var_error_db=0).told("LMMSE") == "channel, noise"
    assert results.at(noise_var_error_db=6).told("LMMSE") == "channel, wrong noise"
    assert results.told("bound") == "channel, noise, other symbols"
    ranged = benchmark(scenario({"noise_var_error_db": [0, 3]}), frames=2)
    assert ranged.told("LMMSE") == "channel, wrong noise"


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.filterwarnings("ignore:.*LLRs predict")
def test_the_command_line_sets_and_sweeps_hardware_that_the_scenario_lacks():
    path = write("tiny.yaml", scenario({"benchmark.snr_db": [10]}))
    flags = "--iq_imbalance.phase_deg -9 --sweep adc.bits 1 4 --out run"
    assert not main(["benchmark", path, *flags.split()])
    with open("run/results.csv", encoding="utf-8-sig") as file:
        errors = {int(row["adc.bits"]): int(row["bit_errors"]) for row in csv.DictReader(file)}
    alone = benchmark(load_scenario(path, {"iq_imbalance.phase_deg": -9, "adc.bits": 1}))
    assert errors[1] == alone.points[0].bit_errors > 1.5 * errors[4]
    assert counts(alone) != counts(benchmark(load_scenario(path, {"adc.bits": 1})))


def test_a_sending_mixers_image_fills_a_notch():
    mixer = {"transmit_iq_imbalance": {"gain_db": [-2, 1]}}
    plain, case = load_scenario("notch-32x16"), load_scenario("notch-32x16", mixer)
    link = ot.Link(case.grid, precoder=case.mask.plain_precoder(case.grid))
    assert measure_transmitter(link, plain, 64).null_depth_db < -100
    # The depth is that of the worst bin of any frame, and QPSK gives every image the same power.
    depth = measure_transmitter(link, case, 64).null_depth_db
    assert depth == pytest.approx(-ot.IQImbalance(2).image_rejection_db, abs=0.5)
    legend = plot_spectrum({"link": link}, case).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["link", "link, behind the mixer"]
