"""The whole fit beside the least that any fit of its scales must do. It uses private parts."""

import numpy as np
from benchmark_data import FORMULA, describe, simulated
from benchmark_growth import fitted
from benchmark_tools import measure, paragraph, seconds, table

import xcfstm
from xcfstm.engine.compute.runs import lay_out, z_order
from xcfstm.engine.space.local_sums import blend, gather
from xcfstm.engine.space.neighbours import find_neighbours


def prepare_sweep(n_sites, n_steps):
    rows = simulated(n_sites, n_steps)
    model = xcfstm.fit(rows, FORMULA, progress=False)
    sites = rows.geometry.iloc[:n_sites]
    xy = model._encoder.projection.to_metres(sites.x.to_numpy(), sites.y.to_numpy(), rows.crs)
    order = z_order(xy)
    runs, _ = lay_out(*np.divmod(np.arange(len(rows)), n_steps))
    score = rows.value.to_numpy(np.float32).reshape(n_steps, n_sites).T[order].reshape(1, -1)
    weight = np.ones_like(score)
    layers = model._fitted.field.layers
    links = [find_neighbours(xy[order], layer.centres) for layer in layers]

    def sweep():
        for layer, neighbours in zip(layers, links, strict=True):
            sums = gather(runs, neighbours, score, weight, len(layer.centres), n_steps)
            blend(runs, neighbours, sums, layer.mix)
        return len(layers)

    return sweep


def compare(size):
    sweep = measure(prepare_sweep, *size)
    one, two = (fitted(size, "uniform", threads).seconds for threads in (1, 2))
    times = map(seconds, (sweep.seconds, one, two))
    return describe(*size), sweep.value, *times, f"{one / sweep.seconds:.1f}"


def report(options):
    paragraph(
        "A bare sweep gathers the rows at the centres of each spatial scale that the fit kept, and "
        "blends them back, once, on one thread. The fit also reads and checks its input, finds "
        "neighbours, runs a holdout, tunes, smooths, tries scales that it rejects, and calibrates."
    )
    header = ["Sites × steps", "Spatial scales", "Bare sweep", "Fit, one thread", "Fit, two"]
    sizes = [(500, 20)] if options.quick else [(800, 200), (5000, 500)]
    table([*header, "One thread / sweep"], map(compare, sizes))
