"""The links that find their own channel, against their tuned rivals on the same test frames.

    python benchmarks/blind_targets.py [SCENARIO ...] [--scale 1] [--rivals NAME ...]

The two coded scenarios need the sionna extra. Calibration is the detector's errors over those that
its LLRs predict.
"""

import argparse
import math
from typing import Any

import torch

import otfs_torch as ot
from otfs_torch._yaml import overridden
from otfs_torch.experiments import Point, Results, Scenario, benchmark, load_scenario

LAST_COLUMNS = "Calibration", "ms a frame"
FEEDBACK = {"code.rounds": 2}
# Systems beyond the scenario's own: the one that each is made from, and what changes.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "classical joint, 5 steps": ("classical joint", {"detector.iterations": 5}),
    "neural, with feedback": ("neural", FEEDBACK),
}
DEFAULTS = {"precoder": {"type": "nslp", "mixing": "dft"}, "known_noise": False}
# For each coded scenario, the frames and each system's two Es/N0 on either side of its target.
CODED = {
    "blind-tdl-64x16": (
        4096,
        {
            "neural": [6.2, 7.2],
            "classical joint": [6.4, 7.4],
            "genie": [5.3, 6.3],
            "OTFS, embedded pilot": [8, 9],
            "OTFS, embedded pilot, joint": [7.2, 8.2],
            "OFDM, scattered pilots, joint": [7, 8],
            "neural, with feedback": [5.8, 6.8],
        },
    ),
    "blind-amplifier-64x16": (
        2048,
        {
            "neural": [19, 20, 21.5],
            "distortion as noise": [21, 22.5],
            "told the amplifier": [19, 20],
            "neural, with feedback": [18, 19.5],
        },
    ),
}


def system(scenario: Scenario, name: str) -> dict[str, Any]:
    source, changes = VARIANTS.get(name, (name, {}))
    return overridden(scenario.benchmark.systems[source], changes)


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def interval(found: tuple[float, float, float] | None, digits: int = 2) -> str:
    if found is None or not math.isfinite(found[2]):
        return "not found"
    return "{0:.{3}f} ({1:.{3}f} to {2:.{3}f})".format(*found, digits).replace("-", "−")


def calibration(points: list[Point]) -> str:
    errors = sum(point.raw_errors or point.bit_errors for point in points)
    predicted = sum(point.raw_predicted_errors or point.predicted_errors for point in points)
    return f"{errors / predicted:.2f}" if errors else "too few"


def milliseconds(points: list[Point]) -> str:
    return f"{1e3 * sum(point.seconds_per_frame for point in points) / len(points):.1f}"


def uncoded(scale: float) -> None:
    scenario = load_scenario("blind-32x16")
    names = ["neural", "classical joint", "classical joint, 5 steps"]
    systems = {name: system(scenario, name) for name in names}
    systems["DFT precoder, every default"] = DEFAULTS
    systems |= {name: system(scenario, name) for name in ("paper's precoder, LMMSE", "genie")}
    results = benchmark(scenario, systems, snr_db=[14], frames=round(scale * 16384))
    show("System", "Told", "BER at 14 dB", "Neural's errors over these", *LAST_COLUMNS)
    show("---", "---", *["--:"] * 4)
    for point in results.points:
        name, rates = point.system, (point.ber, point.ber_low, point.ber_high)
        ber = "{:.2e} ({:.2e} to {:.2e})".format(*rates).replace("e-0", "e-")
        ratio = "" if name == "neural" else interval(results.error_ratio("neural", name, 14), 3)
        show(name, results.told(name), ber, ratio, calibration([point]), milliseconds([point]))
    transmitter(scenario)
    floor(scenario, scale)


def floor(scenario: Scenario, scale: float) -> None:
    """The floor comes from rare unlocked frames, so a narrow interval takes this many."""
    systems, frames = {"neural": system(scenario, "neural")}, round(scale * 131072)
    (point,) = benchmark(scenario, systems, snr_db=[30], frames=frames).points
    rates = f"{point.ber:.1e} ({point.ber_low:.1e} to {point.ber_high:.1e})"
    print(f"BER at 30 dB: {rates}, from {point.frame_errors} of {point.frames} frames")


@torch.no_grad()
def transmitter(scenario: Scenario) -> None:
    link = ot.load_model(scenario.name)
    bits = torch.randint(2, (4096, link.num_bits), generator=torch.Generator().manual_seed(0))
    powers = torch.fft.fft(link.transmit(bits)[:, link.grid.pad_length :].cdouble(), norm="ortho")
    powers, allowed = powers.abs().square(), link.precoder.mask
    depth = 10 * math.log10(powers[:, ~allowed].max() / powers[:, allowed].mean())
    energy = powers.sum(-1).mean() / link.num_symbols
    print(f"{link.num_bits} bits, {energy:.4f} of the energy, and nulls below {depth:.0f} dB")


def coded(name: str, scale: float, rivals: list[str] | None) -> None:
    scenario, (frames, plan) = load_scenario(name), CODED[name]
    results: Results | None = None
    target = f"Eb/N0 for {100 * scenario.benchmark.target_fer:g}% lost, dB"
    show("System", "Told", target, "Neural's lead, dB", "Lost at Es/N0", *LAST_COLUMNS)
    show("---", "---", *["--:"] * 5)
    for label in ["neural", *(each for each in rivals if each in plan)] if rivals else plan:
        sweep = {"snr_db": plan[label], "frames": round(scale * frames)}
        found = benchmark(scenario, {label: system(scenario, label)}, **sweep)
        # A frame's number alone decides its channel and noise, so separate sweeps are paired too.
        if results is None:
            results = found
        else:
            results.points += found.points
        show(
            label,
            found.told(label),
            interval(results.ebn0_for(label)),
            "" if label == "neural" else interval(results.gain_db("neural", label)),
            ", ".join(f"{100 * point.fer:.1f}% at {point.snr_db:g}" for point in found.points),
            calibration(found.points),
            milliseconds(found.points),
        )


def main() -> None:
    names = ["blind-32x16", *CODED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"default: {', '.join(names)}")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the frames")
    every = sorted({label for _, plan in CODED.values() for label in plan} - {"neural"})
    only = "of the coded scenarios; default: all"
    parser.add_argument("--rivals", nargs="+", choices=every, metavar="NAME", help=only)
    args = parser.parse_args()
    if unknown := set(args.scenarios) - set(names):
        parser.error(f"{min(unknown)} is not one of {', '.join(names)}")
    for name in args.scenarios or names:
        print(f"\n{name}\n")
        if name in CODED:
            coded(name, args.scale, args.rivals)
        else:
            uncoded(args.scale)


if __name__ == "__main__":
    main()
