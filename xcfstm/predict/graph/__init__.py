"""The dask graph behind the maps, and what its tasks do."""
