"""`otfs-torch export`."""

from collections.abc import Sequence
from pathlib import Path

from otfs_torch._files import shipped_names
from otfs_torch.cli.options import (
    Parser,
    add_channel_form_options,
    add_system_options,
    chosen_system,
    new_parser,
    parse_with_overrides,
)
from otfs_torch.model_files import own_parts

_DESCRIPTION = """Write a transmitter and a receiver as torch.export programs for any batch size.

They run without this package, and link.json beside them lists their inputs.
Any setting of the scenario can be replaced:  --grid.num_delay 64  --order 16"""


def main(argv: Sequence[str]) -> int:
    args, overrides = parse_with_overrides(_parser(), argv)
    if args.system is not None and args.scenario is None:
        raise ValueError("--system names one of a scenario's systems; add --scenario")
    saved = {} if args.model is None else own_parts(args.model).get("detector", {})
    if ":" in saved.get("type", "") and args.detector is None and args.system is None:
        kind = saved["type"].rpartition(":")[2]
        raise ValueError(f"{args.model} has your own detector; add --detector FILE.py:{kind}")

    from otfs_torch.experiments.exports.programs import FILES, export_model
    from otfs_torch.experiments.named_files import anchored
    from otfs_torch.experiments.scenarios import load_scenario

    scenario, listed = args.scenario, {}
    if scenario is not None:
        scenario, overrides = load_scenario(scenario, overrides), {}
        listed = dict(scenario.benchmark.systems)
    report = export_model(
        anchored(chosen_system(listed, args), Path()),
        args.out,
        scenario=scenario,
        overrides=overrides,
        known_channel=args.known_channel,
        known_noise=args.known_noise,
        channel_form=args.channel_form,
        num_paths=args.num_paths,
        lags=args.lags,
        chunk_size=args.chunk_size,
        overwrite=args.overwrite,
    )
    print(
        f"On {report.frames} new frames at {report.snr_db:g} dB the receiver makes "
        f"{report.bit_errors:,} bit errors, and the link {report.link_bit_errors:,}. "
        f"The LLRs differ by {report.llr_difference:.1e} of their RMS value."
    )
    print(f"Wrote {', '.join(FILES)} to {args.out}")
    return 0


def _parser() -> Parser:
    parser = new_parser("export", _DESCRIPTION)
    shipped = ", ".join(shipped_names("models", ".safetensors"))
    add = parser.add_argument
    add("model", nargs="?", help=f"a file, a run folder, or one of: {shipped}")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--scenario", help="the link to put the model in; default: the model's own")
    add_system_options(parser)
    add("--known-channel", action="store_true", help="a link with a pilot takes the channel too")
    add("--known-noise", action="store_true", help="a link with a pilot takes noise_var too")
    add_channel_form_options(parser)
    add("--num-paths", type=int, metavar="N", help="of the paths' axis; default: the scenario's")
    add("--chunk-size", type=int, metavar="N", help="frames computed at once; default: by the grid")
    add("--overwrite", action="store_true", help="replace an earlier export")
    return parser
