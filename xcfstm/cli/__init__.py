"""The ``xcfstm`` command: how it runs, and how it reports errors and warnings."""

from __future__ import annotations

import argparse
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from xcfstm._errors import DataWarning, InputError
from xcfstm.cli.hints import is_cured_by_dropping, spell_with_flags
from xcfstm.cli.parser import EXIT_BAD_INPUT, build_parser

_EXIT_FAILURE = 1
_EXIT_INTERRUPTED = 130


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
    dropped_from = dict(getattr(options, "drop", ()))

    def show_warning(message: object, *_: object, **__: object) -> None:
        if not is_cured_by_dropping(message, dropped_from):
            _report("warning", message)

    try:
        with _stopping_cleanly(), warnings.catch_warnings():
            for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", for_programmers)
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show_warning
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
    from xcfstm.cli import commands, demo, fill, predict, zonal  # Late, so that --help is quick.

    {
        "demo": lambda options: demo.run(options.directory, options.overwrite),
        "map": commands.make_maps,
        "fit": commands.save_model,
        "predict": predict.value_roll,
        "fill": fill.fill_cube,
        "downscale": commands.downscale,
        "validate": commands.validate,
        "zonal": zonal.tabulate,
    }[options.command](options)


def _report(kind: str, message: object) -> None:
    """Print a message on one line, with the arguments that it names spelt as flags."""
    print(f"xcfstm: {kind}:", *spell_with_flags(message).splitlines(), file=sys.stderr)
