import asyncio
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from made_up_maps import random_maps, snapshot, with_terms

from xcfstm import InputError
from xcfstm.writers.zarr import to_zarr

MINE = xr.Dataset({"mine": ("a", [1.0, 2.0])})


def test_only_a_store_is_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(InputError, match="not a Zarr store"):
            to_zarr(random_maps(), path)
    store = to_zarr(random_maps(), tmp_path / "maps.zarr")
    to_zarr(xr.open_zarr(store).sd, store)
    xr.testing.assert_equal(xr.open_zarr(store), random_maps()[["sd"]])
    assert not (store / "component").exists()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_users_groups_files_and_attrs_stay(tmp_path, zarr_format):
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset(attrs={"project": "fish"}).to_zarr(tmp_path, mode="w", zarr_format=zarr_format)
        MINE.to_zarr(tmp_path, group="inputs", mode="a", zarr_format=zarr_format)
    (tmp_path / "notes.txt").write_text("mine")
    for maps in (random_maps(), with_terms(random_maps(2, seed=1), ["a", "標高"])):
        with warnings.catch_warnings(action="error", category=UserWarning):
            to_zarr(maps, tmp_path)
        reopened = xr.open_zarr(tmp_path, consolidated=True)
        xr.testing.assert_equal(reopened, maps)
        xr.testing.assert_equal(xr.open_zarr(tmp_path, group="inputs", consolidated=True), MINE)
        assert (reopened.project, (tmp_path / "notes.txt").read_text()) == ("fish", "mine")


@pytest.mark.parametrize("kind", ["array", "array added to maps", "group named as a map"])
def test_a_store_that_would_lose_something_is_refused(tmp_path, kind):
    if kind == "array added to maps":
        to_zarr(random_maps(), tmp_path)
    attrs = xr.open_zarr(tmp_path).attrs if kind == "array added to maps" else {}
    group = "sd" if kind == "group named as a map" else None
    MINE.assign_attrs(attrs).to_zarr(tmp_path, group=group, mode="a", zarr_format=2)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=f"holds '{group or 'mine'}'"):
        to_zarr(random_maps(), tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("dtype", [bool, np.int16])
def test_chunks_of_zeros_are_written(tmp_path, dtype):
    zeros = (random_maps(2, 600, 500, n_scales=0).sd > 9).astype(dtype)
    store = to_zarr(zeros, tmp_path / "maps.zarr")
    assert sorted(path.name for path in store.glob("sd/[0-9]*")) == ["0.0.0", "1.0.0"]


def test_what_zarr_still_does_after_ctrl_c_makes_no_folder(tmp_path):
    from zarr.core.buffer.cpu import Buffer

    from xcfstm.writers.zarr_store import open_staged_store

    with open_staged_store(tmp_path / "store") as store:
        shutil.rmtree(tmp_path / "store")
    asyncio.run(store.get(".zgroup"))
    for write in (store.set, store.set_if_not_exists):
        with pytest.raises(OSError, match="cannot see"):
            asyncio.run(write("sd/.zarray", Buffer.from_bytes(b"{}")))
    assert not list(tmp_path.iterdir())
