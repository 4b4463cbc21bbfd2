"""What is read off maps: series, changes and zonal statistics."""
