import dask
import pytest
import xarray as xr

from xcfstm.writers.netcdf import to_netcdf


@pytest.fixture(params=["fresh", "reopened"])
def stored(request, tmp_path):
    """A function that leaves maps as they are, or writes them to a file and reopens it."""
    if request.param == "fresh":
        return lambda maps: maps
    return lambda maps: xr.open_dataset(to_netcdf(maps, tmp_path / "maps.nc"))


@pytest.fixture
def computing_fails():
    """A context manager within which nothing may be computed."""

    def fail(*args, **kwargs):
        raise AssertionError("computed too early")

    return lambda: dask.config.set(scheduler=fail)
