"""Measure xcfstm's speed, memory and error, and print them as Markdown tables.

    python examples/benchmarks/benchmark.py [peers] [growth] [limit] [maps] [--tokyo PATH]

It needs xcfstm's benchmark extra and an otherwise idle machine. The maps need 5 GB of temporary
disk space.
"""

import argparse
import platform
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import benchmark_growth
import benchmark_limit
import benchmark_maps
import benchmark_peers
import psutil
from benchmark_tools import method, paragraph, settings
from dask.system import CPU_COUNT

SECTIONS = {
    "peers": benchmark_peers.report,
    "growth": benchmark_growth.report,
    "limit": benchmark_limit.report,
    "maps": benchmark_maps.report,
}
PACKAGES = ("xcfstm", "numpy", "numba", "dask", "gpboost", "lightgbm", "verde")


def processor():
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def release(package):
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"{package} not installed"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--cap", type=float, default=120, help="seconds for each fit in peers")
    parser.add_argument("--tokyo", type=Path, help="tokyo_land_prices_annual.parquet, for maps")
    parser.add_argument("--quick", action="store_true", help="tiny data, to see that it all runs")
    options = parser.parse_args()
    if unknown := sorted(set(options.sections) - set(SECTIONS)):
        parser.error(f"no section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")
    if options.tokyo and not options.tokyo.is_file():
        parser.error(f"no file {options.tokyo}")
    if options.quick:
        settings["runs"] = 1

    paragraph(
        f"{processor()}, {CPU_COUNT} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, "
        f"{platform.system()}. Python {platform.python_version()}, "
        f"{', '.join(map(release, PACKAGES))}."
    )
    paragraph(method())
    for name in options.sections or SECTIONS:
        start = time.perf_counter()
        paragraph(f"## {name.capitalize()}")
        SECTIONS[name](options)
        print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
