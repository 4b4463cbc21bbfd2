"""How the benchmarks measure a job, and print what they found."""

import ctypes
import gc
import multiprocessing
import os
import platform
import textwrap
import time
import warnings
from dataclasses import dataclass
from typing import Any

import psutil

import xcfstm

ENOUGH_SECONDS, SAMPLE_SECONDS = 15, 0.002
settings = {"runs": 5}


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak: int  # Bytes, of the whole process.
    added: int
    value: Any  # What the job returned.


def method():
    return (
        "Each job has a process of its own, and a small warm-up leaves out compilation. Time is "
        f"the best of up to {settings['runs']} runs, none started after {ENOUGH_SECONDS} s. Memory "
        f"is the resident peak of the first run, sampled every {SAMPLE_SECONDS * 1000:.0f} ms. "
        "Added memory is what that adds to the process with its libraries and input loaded."
    )


def measure(prepare, *arguments, cap=float("inf")):
    """In a new process, call `prepare(*arguments)`, and measure the function that it returns.

    Raises TimeoutError if that takes over `cap` seconds, and ChildProcessError if either fails.
    """
    context = _context()
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(writer, prepare, arguments, settings["runs"]))
    child.start()
    writer.close()
    try:
        peak = before = reader.recv()
        process, deadline = psutil.Process(child.pid), time.perf_counter() + cap
        while not reader.poll(SAMPLE_SECONDS):
            peak = max(peak, process.memory_info().rss)
            if time.perf_counter() > deadline:
                raise TimeoutError(f"over {cap:g} s")
        value, after = reader.recv()
        peak, best = max(peak, after), reader.recv()
        child.join()
        return Measured(best, peak, peak - before, value)
    except (EOFError, psutil.NoSuchProcess):
        raise ChildProcessError("failed") from None
    finally:
        child.kill()
        child.join()
        reader.close()


def _context():
    if platform.system() != "Linux":
        return multiprocessing.get_context("spawn")
    multiprocessing.set_forkserver_preload(["xcfstm", "psutil"])  # Imported once for all jobs.
    return multiprocessing.get_context("forkserver")


def _serve(pipe, prepare, arguments, runs):
    os.dup2(2, 1)  # What a library prints stays out of the tables.
    warnings.simplefilter("ignore", xcfstm.DataWarning)  # Real data have a few outliers.
    job, process = prepare(*arguments), psutil.Process()
    gc.collect()
    if platform.libc_ver()[0] == "glibc":  # Or the job would reuse freed memory, unseen.
        ctypes.CDLL(None).malloc_trim(0)
    pipe.send(process.memory_info().rss)
    laps = []
    while len(laps) < runs and sum(laps) < ENOUGH_SECONDS:
        start = time.perf_counter()
        value = job()
        laps.append(time.perf_counter() - start)
        if len(laps) == 1:
            pipe.send((value, process.memory_info().rss))
    pipe.send(min(laps))


def paragraph(text):
    print(textwrap.fill(text, 100, break_on_hyphens=False), end="\n\n", flush=True)


def table(header, rows, n_labels=1):
    """Print each row as it comes. The columns after the labels hold figures."""
    rule = ["---"] * n_labels + ["--:"] * (len(header) - n_labels)
    for part in ([header, rule], rows):
        for row in part:
            print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def seconds(value):
    return f"{value:.3f} s" if value < 1 else f"{value:.2f} s" if value < 10 else f"{value:.0f} s"


def megabytes(n_bytes):
    return f"{n_bytes / 1e6:,.0f} MB"
