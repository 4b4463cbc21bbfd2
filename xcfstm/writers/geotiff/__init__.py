"""GeoTIFFs: their names, their folder, and the writing of each."""
