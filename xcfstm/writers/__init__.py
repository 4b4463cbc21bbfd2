"""Map files: NetCDF, GeoTIFF and Zarr."""
