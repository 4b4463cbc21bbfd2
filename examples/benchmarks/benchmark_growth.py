"""How the cost of a fit grows with its rows, and depends on their layout and on threads."""

from functools import cache

import dask
from benchmark_data import FORMULA, describe, simulated, warm_up
from benchmark_tools import measure, megabytes, paragraph, seconds, table

import xcfstm


def prepare(size, layout, threads):
    dask.config.set(num_workers=threads)
    rows = simulated(*size, layout)
    warm_up(len(rows))
    return lambda: len(xcfstm.fit(rows, FORMULA, progress=False).scales)


def prepare_lucas(every):
    sales = xcfstm.datasets.lucas_houses().iloc[::every]
    warm_up(len(sales))
    formula = "price ~ np.log(TLA)"
    return lambda: len(xcfstm.fit(sales, formula, family="lognormal", progress=False).scales)


@cache
def fitted(size, layout, threads):
    return measure(prepare, size, layout, threads)


def tenfold(name, small, large):
    before, after = (fitted(size, "uniform", 2) for size in (small, large))
    slower, larger = after.seconds / before.seconds, after.added / max(before.added, 1)
    return (
        f"{name}: {describe(*small)} → {describe(*large)}",
        f"{before.value} → {after.value}",
        f"{seconds(before.seconds)} → {seconds(after.seconds)}",
        f"{slower:.1f}",
        f"{megabytes(before.added)} → {megabytes(after.added)}",
        f"{larger:.1f}",
    )


def layouts(size):
    for layout in ("uniform", "clustered", "thin"):
        run = fitted(size, layout, 2)
        ratio = run.seconds / fitted(size, "uniform", 2).seconds
        yield describe(*size), layout, run.value, seconds(run.seconds), f"{ratio:.2f}"


def memory(name, run):
    return name, seconds(run.seconds), megabytes(run.added), megabytes(run.peak)


def report(options):
    n_sites, n_steps, n_rows = (500, 20, 5000) if options.quick else (5000, 500, 1_000_000)
    panel, short = (n_sites, n_steps), (n_sites, n_steps // 10)
    one_off, fewer = (n_rows, None), (n_rows // 10, None)
    paragraph(
        "Fits on two threads. The simulated field is rough, with waves from 1 to 100 km long over "
        "a square of 100 km. Panels are sites × steps. One-off rows each have their own place, "
        "and a day within ten years."
    )
    growths = [
        ("Sites", (n_sites // 10, n_steps), panel),
        ("Steps", short, panel),
        ("Places and dates", fewer, one_off),
    ]
    header = ["Ten times the rows", "Scales", "Time", "Ratio", "Added memory", "Ratio"]
    table(header, (tenfold(*growth) for growth in growths))

    paragraph(
        "Clustered: nine sites in ten lie in 20 towns about 2 km wide. Thin: a strip of 1,000 km "
        "by 10 km."
    )
    table(
        ["Data", "Layout", "Scales", "Time", "Time / uniform"],
        (row for size in (short, fewer) for row in layouts(size)),
        n_labels=2,
    )

    two, daily = fitted(panel, "uniform", 2), measure(prepare_lucas, 30 if options.quick else 1)
    table(
        ["Memory", "Time", "Added memory", "Whole process"],
        [
            memory(describe(*panel), two),
            memory("Lucas sales on daily steps", daily),
        ],
    )

    one = fitted(panel, "uniform", 1)
    speed_up = one.seconds / two.seconds
    figures = seconds(one.seconds), seconds(two.seconds), f"{speed_up:.2f}"
    table(
        ["Threads", "One", "Two", "Speed-up"],
        [(describe(*panel), *figures)],
    )
