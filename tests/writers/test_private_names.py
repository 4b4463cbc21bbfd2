"""The private names of other libraries that the writers use still mean what they did."""

import pytest
import rasterio.shutil
import xarray as xr
from made_up_maps import random_maps

from xcfstm.writers._private import NETCDF_LOCK, GdalError
from xcfstm.writers.geotiff.write import to_geotiff
from xcfstm.writers.netcdf import to_netcdf


def test_xarray_reads_netcdf_under_this_lock(tmp_path):
    store = xr.backends.NetCDF4DataStore.open(to_netcdf(random_maps(), tmp_path / "maps.nc"))
    assert not any(lock.locked() for lock in store.lock.locks)
    with NETCDF_LOCK:
        assert all(lock.locked() for lock in store.lock.locks)
    store.close()


def test_a_failed_copy_raises_this_error(tmp_path):
    (source,) = to_geotiff(random_maps().sd, tmp_path)
    with pytest.raises(GdalError):
        rasterio.shutil.copy(source, tmp_path / "no such folder" / "copy.tif", driver="COG")
