"""Lazy maps with known values, shaped as a fit's are."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm.grids.cf import georeference

CUBE = ("time", "y", "x")
YEARS = pd.date_range("1990", periods=11, freq="YS")
BANDWIDTHS = np.array([np.inf, *(20_000 * 0.8 ** np.arange(19))])


def _call_accessor(name, maps, *arguments, **keywords):
    return getattr(maps.cfstm, name)(*arguments, **keywords)


plot, plot_components, animate, explore = (
    partial(_call_accessor, name) for name in ("plot", "plot_components", "animate", "explore")
)


def rising_maps(times=YEARS, x=None, y=None, crs=2834, dims=("y", "x"), computed=None, **attrs):
    """Prices that rise to the east, the north and in time, with a gap in the north-west corner.

    `computed` is a list that collects the position of each step that is computed.
    """
    x = 490_000 + 1000.0 * np.arange(30) if x is None else np.asarray(x)
    y = 220_000 - 1000.0 * np.arange(20) if y is None else np.asarray(y)
    east, north = np.meshgrid(np.linspace(0, 1, x.size), np.linspace(1, 0, y.size))
    field = np.where((east < 0.2) & (north > 0.8), np.nan, 2 * east + north)

    def step_of(steps):
        if computed is not None:
            computed.extend(steps.tolist())
        return (field + 0.1 * steps[:, None, None]).astype("float32")

    steps = da.arange(len(times), chunks=1)
    cube = steps.map_blocks(
        step_of, new_axis=(1, 2), chunks=(1, *field.shape), meta=np.empty((0, 0, 0), "float32")
    )
    log_price = xr.DataArray(cube, dims=("time", *dims))
    scale = xr.DataArray(np.arange(BANDWIDTHS.size, dtype="float32"), dims="scale")
    probability = xr.DataArray([0.05, 0.95], dims="probability")
    maps = xr.Dataset(
        {
            "prediction": 20_000 * np.exp(log_price),
            "cv": 0.05 + log_price / 20,
            "component": np.sin((scale + 1) * log_price / 2) / (scale + 1) + 0.1,
            "prediction_quantile": (probability + 0.5) * 20_000 * np.exp(log_price),
        },
        coords={
            "time": times,
            dims[0]: y,
            dims[1]: x,
            "scale": np.arange(BANDWIDTHS.size),
            "bandwidth": ("scale", BANDWIDTHS),
            "probability": probability,
        },
        attrs={"family": "lognormal", "response": "price", **attrs},
    )
    maps.prediction.attrs["long_name"] = f"Predicted {maps.attrs['response']}"
    return maps if crs is None else georeference(maps, crs)


def random_maps(n_steps=4, ny=20, nx=30, *, n_scales=3, crs=32617, cell=100.0, seed=0, chunks=None):
    """Yearly maps from 2000, north up, with the top left corner masked."""
    rng = np.random.default_rng(seed)

    def field(*leading):
        values = rng.uniform(1, 2, (*leading, n_steps, ny, nx)).astype("float32")
        values[..., : ny // 4, : nx // 4] = np.nan
        return da.from_array(values, chunks=(*[1] * len(leading), 1, *(chunks or (ny, nx))))

    bandwidths = np.append(np.inf, 20_000 * 0.5 ** np.arange(n_scales))[:n_scales]
    maps = xr.Dataset(
        {
            "prediction": (CUBE, field(), {"long_name": "predicted price"}),
            "sd": (CUBE, field()),
            "component": (("scale", *CUBE), field(n_scales)),
        },
        {
            "time": ("time", pd.date_range("2000", periods=n_steps, freq="YS"), {"frequency": "Y"}),
            "y": 4_600_000 - cell * (np.arange(ny) + 0.5),
            "x": 300_000 + cell * (np.arange(nx) + 0.5),
            "scale": np.arange(n_scales),
            "bandwidth": ("scale", bandwidths, {"units": "m"}),
        },
        {
            "summary": f"Fit {seed}\n価格 <b>R²</b> = 0.9",
            "fit_id": f"fit-{seed}",
            "formula": "price ~ 1",
            "response": "price",
        },
    )
    return georeference(maps, crs)


def with_terms(maps, terms):
    """The same maps, and a coefficient for each term: `sd` times the term's position from 1."""
    factor = xr.DataArray(np.arange(1, len(terms) + 1, dtype="float32"), {"term": terms})
    return maps.assign(coefficient=(factor * maps.sd).assign_attrs(long_name="slope"))


def in_degrees(maps, west, north, cell):
    """The same values on a longitude and latitude grid."""
    x = west + cell * (np.arange(maps.sizes["x"]) + 0.5)
    y = north - cell * (np.arange(maps.sizes["y"]) + 0.5)
    return georeference(maps.assign_coords(x=x, y=y).rename(x="lon", y="lat"), 4326)


def failing(maps, error):
    """Maps whose last step of `sd` raises when computed."""

    def fail(block, block_id=None):
        if block_id[0] == maps.sizes["time"] - 1:
            raise error
        return block

    return maps.assign(sd=maps.sd.copy(data=maps.sd.data.map_blocks(fail, meta=maps.sd.data._meta)))


def snapshot(folder):
    """Everything under a folder, hidden files included."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def panels_of(figure):
    """The axes that show a map."""
    return [ax for ax in figure.axes if ax.get_visible() and ax.get_label() != "<colorbar>"]


def bars_of(figure):
    return [ax for ax in figure.axes if ax.get_label() == "<colorbar>"]
