"""Lazy maps with known values, shaped as a fit's are."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm.outputs.cf import georeference

CUBE = ("time", "y", "x")


def make_maps(n_steps=4, ny=20, nx=30, *, n_scales=3, crs=32617, cell=100.0, seed=0, chunks=None):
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
            "formula": "price ~ 1",
            "response": "price",
        },
    )
    return georeference(maps, crs)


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
