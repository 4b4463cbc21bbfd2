"""Lazy maps with known values, for the tests of pictures."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm.outputs.cf import georeference

YEARS = pd.date_range("1990", periods=11, freq="YS")
BANDWIDTHS = np.array([np.inf, *(20_000 * 0.8 ** np.arange(19))])


def make_maps(times=YEARS, x=None, y=None, crs=2834, dims=("y", "x"), computed=None, **attrs):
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


def panels_of(figure):
    """The axes that show a map."""
    return [ax for ax in figure.axes if ax.get_visible() and ax.get_label() != "<colorbar>"]


def bars_of(figure):
    return [ax for ax in figure.axes if ax.get_label() == "<colorbar>"]
