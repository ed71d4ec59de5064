"""The entry point: picks a command, and turns its errors into one line and an exit code."""

import argparse
import contextlib
import functools
import importlib
import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence

from otfs_torch._checks import nearest
from otfs_torch._threads import one_thread
from otfs_torch._version import __version__

# Each is a module beside this one with `main(argv) -> int`, loaded only when it is run.
_COMMANDS = {
    "train": "train a link from a recipe, then benchmark it",
    "benchmark": "compare systems on a scenario",
    "plot": "draw any column of a run's results",
    "leaderboard": "benchmark every shipped scenario and model",
    "spectrum": "draw a power spectrum against its mask",
    "show": "draw one frame at each stage of the link",
    "transmit": "write a file's bytes as a SigMF recording",
    "receive": "recover a file from a recording",
    "export": "write a transmitter and a receiver as torch.export programs",
    "dataset": "write a scenario's frames as .npz or .mat",
}
_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
_MISTAKES = (ValueError, TypeError, ImportError, FileNotFoundError, FileExistsError)
_CHATTY_LOGGERS = (
    "pytorch.utilities.rank_zero",
    "pytorch.accelerators.cuda",
    "fabric.utilities.distributed",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `otfs-torch` with `argv`, by default the command line, and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A pipe in a legacy code page lacks signs such as ×, and a user's names may have any.
            stream.reconfigure(errors="backslashreplace")
    traces = "--traceback" in argv
    argv = [word for word in argv if word != "--traceback"]
    if not argv or argv[0].startswith("-"):
        parser = _parser()
        parser.parse_args(argv)
        parser.error("the command must come first")
    try:
        if argv[0] not in _COMMANDS:
            raise ValueError(f"there is no command {argv[0]!r}; {nearest(argv[0], _COMMANDS)}")
        command = importlib.import_module(f"otfs_torch.cli.{argv[0]}")
        with warnings.catch_warnings(), _without_chatter(), one_thread():
            # Each is told once, and the notes on calibration stand under their table.
            once = functools.cache(functools.partial(report, "warning"))
            warnings.showwarning = lambda message, *_: once(str(message))
            if argv[0] in ("train", "benchmark", "leaderboard"):
                warnings.filterwarnings("ignore", ".*where its LLRs predict")
            return int(command.main(argv[1:]))
    except (*_MISTAKES, OSError, FloatingPointError, MemoryError) as error:
        if traces:
            raise
        report("error", error)
        return _BAD_INPUT if isinstance(error, _MISTAKES) else _FAILED
    except RuntimeError as error:
        # torch has no class of its own for the CPU allocator's failure.
        if traces or not re.search("allocate memory|not enough memory|out of memory", str(error)):
            raise
        report("error", "out of memory; use a smaller batch or grid")
        return _FAILED
    except KeyboardInterrupt:
        report("stopped", "interrupted")
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<12} {summary}" for name, summary in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        "otfs-torch",
        description=f"Train, benchmark and inspect OTFS links.\n\ncommands:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", metavar="COMMAND", help="add --help for its options")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


@contextlib.contextmanager
def _without_chatter() -> Iterator[None]:
    """Hide Lightning's tips. A filter, since importing Lightning resets its loggers' levels."""

    def is_important(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    loggers = [logging.getLogger(f"lightning.{name}") for name in _CHATTY_LOGGERS]
    for logger in loggers:
        logger.addFilter(is_important)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_important)


def report(kind: str, message: object) -> None:
    print(f"otfs-torch: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
