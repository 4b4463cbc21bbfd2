"""The ``xcfstm`` command: how it runs, and how it reports errors and warnings."""

from __future__ import annotations

import argparse
import gc
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from xcfstm._errors import DataWarning, InputError
from xcfstm.cli.flags import ARGUMENTS_WITH_FLAGS, spell_flag
from xcfstm.cli.parser import EXIT_BAD_INPUT, build_parser

_EXIT_FAILURE = 1
_EXIT_INTERRUPTED = 130
# An argument that has a flag, written as in Python. A column's name after --covariate is none, and
# an object, as in temporal=xcfstm.Seasonal(12), can be given only in Python.
_ARGUMENT = re.compile(
    r"(?<![\w.('\"-])(?<!--covariate )"
    rf"(?P<name>{'|'.join(ARGUMENTS_WITH_FLAGS)})=(?!xcfstm\.)"
    r"(?P<value>True|False|(?=\S)(?![.,](?:\s|$)))?"  # Empty before any other value.
)
_TIME_COLUMNS = re.compile(r"\btime=\[('.*?')\]")
_DROPPED_ROWS = re.compile(r"points = points\[points\[(['\"])(.*?)\1\] != (\S+?)\]")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for bad input, 1 for another failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Not every console can show m².
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return EXIT_BAD_INPUT
    try:
        with _stopping_cleanly(), warnings.catch_warnings():
            for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", for_programmers)
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _run(options)
            sys.stdout.flush()
    except InputError as error:
        _report("error", error)
        return EXIT_BAD_INPUT
    except BrokenPipeError:  # As after `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_FAILURE
    except OSError as error:
        _report("error", error)
        return _EXIT_FAILURE
    except MemoryError:
        _report("error", "Out of memory. Try a coarser --resolution or --freq.")
        return _EXIT_FAILURE
    except KeyboardInterrupt:
        _report("stopped", "No file is left half written.")
        return _EXIT_INTERRUPTED
    finally:
        gc.collect()  # Closes lazy rasters now. Left until Python exits, rasterio prints an error.
    return 0


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Take a scheduler's kill or a closed terminal as Ctrl-C, so that unfinished files go."""
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [each for each in endings if is_main and signal.getsignal(each) == signal.SIG_DFL]
    for each in unhandled:
        signal.signal(each, signal.default_int_handler)
    try:
        yield
    finally:
        for each in unhandled:
            signal.signal(each, signal.SIG_DFL)


def _run(options: argparse.Namespace) -> None:
    from xcfstm.cli import commands, demo, zonal  # Only now, so that --help is quick.

    if options.command == "demo":
        demo.run(options.directory, options.overwrite)
    elif options.command == "map":
        commands.make_maps(options)
    elif options.command == "zonal":
        zonal.tabulate(options)
    else:
        commands.validate(options)


def _report(kind: str, message: object) -> None:
    """Print a message on one line, with the arguments that it names spelt as flags."""
    one_line = _TIME_COLUMNS.sub(_spell_time_columns, " ".join(str(message).split()))
    one_line = _ARGUMENT.sub(_spell_as_flag, one_line)
    one_line = _DROPPED_ROWS.sub(r'--drop "\2=\3"', one_line)
    print(f"xcfstm: {kind}: {one_line}", file=sys.stderr)


def _spell_time_columns(argument: re.Match[str]) -> str:
    return "--time-columns " + argument[1].replace("', '", "' '")


def _spell_as_flag(argument: re.Match[str]) -> str:
    flag = spell_flag(argument["name"], negated=argument["value"] == "False")
    value_follows = argument["value"] == ""
    return f"{flag} " if value_follows else flag
