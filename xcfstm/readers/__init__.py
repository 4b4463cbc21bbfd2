"""Files to points.

`files.read_points` tells a file's format (`formats`) and gets a table from it. GIS files and
Parquet state their columns' types (`vector`). Text (`decoding`, `delimited`) and workbooks
(`excel`) give cells, which `sheet` and `number_parsing` turn into typed columns. Then `coordinates`
makes the geometry, and `times` finds the times, which `date_parsing` reads.

`rolls` reads a file to value in batches, with its cells kept, and `roll_points` makes their points.

`wide.from_wide` does the same for tables with a column per time, and for `stations` in xarray.
"""
