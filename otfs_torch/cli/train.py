"""`otfs-torch train`."""

from collections.abc import Sequence

from otfs_torch._files import shipped_names
from otfs_torch.cli.main import report
from otfs_torch.cli.options import (
    add_run_options,
    add_workers_option,
    new_parser,
    parse_with_overrides,
    print_results,
    resumed_record,
)

_DEFAULT_RECIPE = "notch-32x16"
_DESCRIPTION = """Train a link from a recipe, then benchmark it against the classical systems.

Any setting of the recipe, of its scenario or of Lightning's Trainer can be replaced:
  --trainer.max_steps 200  --training.snr_db [8,14]  --scenario.channel.max_doppler 1"""


def main(argv: Sequence[str]) -> int:
    parser = new_parser("train", _DESCRIPTION)
    shipped = ", ".join(shipped_names("models", ".yaml"))
    choices = f"a YAML file, a run folder, or one of: {shipped} (default: {_DEFAULT_RECIPE})"
    parser.add_argument("recipe", nargs="?", help=choices)
    add_workers_option(parser)
    add_run_options(parser)
    args, overrides = parse_with_overrides(parser, argv)

    from otfs_torch.experiments import load_recipe, load_results, train
    from otfs_torch.experiments.run_files import RECIPE_RECORD
    from otfs_torch.experiments.runs import rank_and_count
    from otfs_torch.experiments.training.run import UnmetLimitsError

    record = resumed_record(args, RECIPE_RECORD)
    recipe = load_recipe(args.recipe or record or _DEFAULT_RECIPE, overrides)
    unmet = None
    try:
        folder = train(
            recipe,
            args.out,
            resume=bool(args.resume),
            overwrite=args.overwrite,
            workers=args.workers,
        )
    except UnmetLimitsError as error:
        folder, unmet = error.folder, error
    if rank_and_count()[0] == 0:
        if recipe.benchmark:
            print_results(load_results(folder))
        print(f"The model and its results are in {folder}", flush=True)
    if unmet is not None:
        report("error", unmet)
    return int(unmet is not None)
