import numpy as np
import pandas as pd
import pytest
from made_up_maps import random_maps
from numpy.testing import assert_array_equal

from xcfstm import InputError
from xcfstm.cli.rasters import open_covariate


@pytest.mark.parametrize(
    ("times", "frequency", "pattern"),
    [
        ([-1, 2, 10], "1", "{variable}/{time}.tif"),
        ([2020.0, 2020.5, 2021.0], "0.5", "{time}/{variable}.tif"),
        (pd.date_range("2020-11", periods=3, freq="MS"), "M", "{variable}_{time}.tif"),
        (pd.date_range("2020-11-30", periods=3), "D", "[a]{time}_{variable}.tif"),
        (pd.date_range("2020-11-30", periods=3, freq="6h"), "6h", "{variable}_{time}.tif"),
    ],
)
def test_the_geotiffs_of_a_pattern_come_back_as_one_covariate(tmp_path, times, frequency, pattern):
    maps = random_maps(3).assign_coords(time=("time", times, {"frequency": frequency}))
    maps.cfstm.to_geotiff(tmp_path / pattern)
    found = open_covariate(str(tmp_path / pattern), "sd")["sd"]
    assert_array_equal(found.time, np.asarray(times))
    assert_array_equal(found, maps.sd)


def test_files_of_a_pattern_that_do_not_belong_together_are_named(tmp_path):
    path, step = str(tmp_path / "sd_{time}.tif"), random_maps().sd.isel(time=0, drop=True)
    with pytest.raises(InputError, match="No file fits"):
        open_covariate(path, "sd")
    step.rio.to_raster(tmp_path / "sd_20200131.tif")
    assert open_covariate(path, "sd").time.dt.day == 31
    step[1:].rio.to_raster(tmp_path / "sd_20200229.tif")
    with pytest.raises(InputError, match=r"sd_20200229\.tif is not one step on the cells"):
        open_covariate(path, "sd")
    step.rio.to_raster(tmp_path / "sd_2020-13.tif")
    with pytest.raises(InputError, match=r"sd_2020-13\.tif"):
        open_covariate(path, "sd")
