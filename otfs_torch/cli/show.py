"""`otfs-torch show`."""

from collections.abc import Sequence
from pathlib import Path

from otfs_torch._files import prepare_output, shipped_names
from otfs_torch.cli.options import (
    Parser,
    add_system_options,
    chosen_system,
    new_parser,
    parse_with_overrides,
)

_DESCRIPTION = """Draw one frame at each stage of the link, into an image file.

Any setting of the scenario can be replaced:  --channel.speed_kmh 120  --order 16"""


def main(argv: Sequence[str]) -> int:
    args, overrides = parse_with_overrides(_parser(), argv)

    from otfs_torch.experiments.figures.plots import save_figure
    from otfs_torch.experiments.figures.stages import plot_stages
    from otfs_torch.experiments.named_files import anchored
    from otfs_torch.experiments.runs import folder_name
    from otfs_torch.experiments.scenarios import load_scenario

    scenario = load_scenario(args.scenario, overrides)
    out = args.out or Path(f"{folder_name(scenario.name)}-frame.png")
    out = out / "frame.png" if out.is_dir() or not out.suffix else out
    prepare_output(out, args.overwrite, [])
    figure = plot_stages(
        scenario,
        anchored(chosen_system(scenario.benchmark.systems, args), Path()),
        snr_db=args.snr_db,
        seed=args.seed,
        basis=args.basis,
        response=args.response,
        tx=args.tx,
        rx=args.rx,
    )
    save_figure(figure, out)
    print(f"The picture is in {out}")
    return 0


def _parser() -> Parser:
    parser = new_parser("show", _DESCRIPTION)
    shipped = ", ".join(shipped_names("datasets", ".yaml"))
    add = parser.add_argument
    add("scenario", help=f"a YAML file, or one of: {shipped}")
    add_system_options(parser)
    add("--model", help="a shipped model, file or run folder")
    add("--snr-db", type=float, metavar="DB", help="Es/N0; default: the scenario's highest")
    add("--seed", type=int, default=0, help="of the frame")
    add("--basis", type=int, nargs=2, metavar=("DELAY", "DOPPLER"), help="add this cell's waveform")
    add("--response", action="store_true", help="add the channel's delay-Doppler response")
    add("--tx", type=int, metavar="N", help="with antennas, the stream or user to draw; default: 0")
    add("--rx", type=int, metavar="N", help="with antennas, the receiving one to draw; default: 0")
    add("--out", type=Path, metavar="FILE", help=".png, .pdf or .svg; default: SCENARIO-frame.png")
    add("--overwrite", action="store_true", help="replace an earlier picture")
    return parser
