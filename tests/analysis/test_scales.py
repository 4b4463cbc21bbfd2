import numpy as np
import pytest
import xarray as xr
from made_up_maps import random_maps
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.analysis.scales import group_scales


def test_groups_sum_the_scales_at_or_above_each_threshold(stored, computing_fails):
    maps = stored(random_maps(n_scales=5))  # Infinite, then 20, 10, 5 and 2.5 km.
    with computing_fails():
        grouped = group_scales(maps, [10_000, 8_000, 3_000])
    parts = maps.component.values
    assert_allclose(grouped.component, [parts[:3].sum(0), 0 * parts[0], *parts[3:]], rtol=1e-6)
    assert_array_equal(grouped.bandwidth_min, [10_000, 8_000, 3_000, 0])
    assert_array_equal(grouped.bandwidth_max, [np.inf, 10_000, 8_000, 3_000])
    assert "bandwidth" not in grouped.coords
    assert (grouped.component.dtype, grouped.component.rio.crs.to_epsg()) == ("float32", 32617)
    xr.testing.assert_identical(grouped.prediction, maps.prediction)

    merged = group_scales(grouped, [3_000]).component
    assert_allclose(merged, [parts[:4].sum(0), parts[4]], rtol=1e-6)
    with pytest.raises(InputError, match="already grouped"):
        group_scales(grouped, [4_000])


def test_groups_of_no_scales_are_zero_inside_the_mask():
    maps = random_maps(n_scales=0)
    assert_array_equal(group_scales(maps, [500]).component, [0 * maps.prediction] * 2)


def test_bad_input_is_explained():
    maps = random_maps()
    for arguments, cause in [
        ((maps.drop_dims("scale"), [100]), "components=True"),
        ((maps, [-5]), "metres"),
    ]:
        with pytest.raises(InputError, match=cause):
            group_scales(*arguments)


@pytest.mark.filterwarnings("error::xcfstm.DataWarning")
def test_thresholds_in_kilometres_are_noticed():
    maps = random_maps(n_scales=5)
    with pytest.warns(DataWarning, match=r"in metres.*give \[10_000, 3_000\]"):
        group_scales(maps, [10, 3])
    for in_metres in ([10_000, 3_000], [10_000, 10], [1000]):
        assert group_scales(maps, in_metres).sizes["scale"] == len(in_metres) + 1
