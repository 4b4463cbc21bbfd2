"""What ``xcfstm fill`` does: write a raster file's cube without its gaps."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from xcfstm._paths import local_path
from xcfstm.cli import covariates, rasters
from xcfstm.cli.flags import FILL_FLAGS, read_arguments
from xcfstm.cli.output import check_output, write_maps
from xcfstm.formula.design import formula_columns
from xcfstm.writers.geotiff.names import TIME


def fill_cube(options: Namespace) -> None:
    """Fit a cube to itself, print the summary and write the maps."""
    out = local_path(options.out)
    inputs = covariates.list_files([("", options.cube), *options.covariate])
    check_output(out, inputs, options.overwrite)
    cube = None if TIME in options.cube else rasters.open_grid(options.cube)
    available = [] if cube is None else list(map(str, cube.variables))
    response, needed = formula_columns(options.formula, [*available, *dict(options.covariate)])
    if cube is None or (len(cube.data_vars) == 1 and response[0] not in cube):
        cube = rasters.open_covariate(options.cube, response[0])  # Its only band has no such name.
    needed += [name for name in (options.offset, options.weights) if name]
    given = covariates.read_given(options.covariate, pd.DataFrame(), needed)
    cube = rasters.add_covariates(cube, given)
    write_maps(cube.cfstm.fill(options.formula, **read_arguments(options, FILL_FLAGS)), out)
