"""The private names of other libraries that the writers cannot do without.

tests/writers/test_private_names.py fails if one of them goes, or changes its meaning.
"""

from rasterio._err import CPLE_BaseError as GdalError  # Some of GDAL's errors are no RasterioError.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as NETCDF_LOCK

__all__ = ["NETCDF_LOCK", "GdalError"]
