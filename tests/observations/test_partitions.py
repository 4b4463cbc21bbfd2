import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from dask.delayed import Delayed
from made_up_points import POISSON, panel, read, shifted
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.observations import partitions

dask_geopandas = pytest.importorskip("dask_geopandas")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


def split(frame, n=4):
    return dask_geopandas.from_geopandas(frame, npartitions=n, sort=False)


def assert_same(observations, expected, parts=None):
    table, (rows,) = observations.table, expected.table.parts
    parts = parts or dask.compute(*table.parts)
    assert_allclose(table.sites, expected.table.sites, rtol=0, atol=1e-7)
    assert_array_equal(table.steps, expected.table.steps)
    assert_array_equal(table.rows_per_step, expected.table.rows_per_step)
    assert table.part_steps == [(part.step.min(), part.step.max()) for part in parts]
    assert observations.notes == expected.notes
    assert observations.encoder.design.terms == expected.encoder.design.terms
    for name, values in vars(rows).items():
        if values is not None:
            assert_allclose(np.concatenate([getattr(p, name) for p in parts]), values, atol=1e-10)


def untidy():
    frame = shifted(panel(n_years=6), slice(0, 60), east=10.0).to_crs(4326)
    frame["time"] = pd.to_datetime(frame.time.astype(str), format="%Y")
    frame.loc[45:89, "area"] = np.nan  # A whole partition.
    frame.loc[3, "geometry"] = None
    frame.loc[100, "effort"] = 0
    frame.loc[[7, 170], "value"] = 0
    frame.loc[179, "kind"] = "adobe"
    return frame


@pytest.mark.parametrize("site", [None, "station"])
def test_partitions_give_the_same_arrays_and_warnings(site):
    options = {
        "formula": "np.log(value) ~ bs(area, df=4) + kind",
        "weights": "effort",
        "site": site,
    }
    with pytest.warns(DataWarning) as in_memory:
        expected = read(untidy(), **options)
    with pytest.warns(DataWarning) as partitioned:
        observations = read(split(untidy()), **options)
    assert [str(w.message) for w in partitioned] == [str(w.message) for w in in_memory]
    assert [isinstance(part, Delayed) for part in observations.table.parts] == [True] * 3
    assert_same(observations, expected)
    assert observations.describe_rows([170, 0, 95, 1]) == expected.describe_rows([170, 0, 95, 1])
    labels = ["S002", "S020"] if site else [2, 170, 171]
    assert_array_equal(observations.site_numbers(labels), expected.site_numbers(labels))


def test_a_bounded_sample_holds_every_level_and_extreme(monkeypatch):
    frame = panel(n_sites=400, n_years=30).assign(code=np.arange(12_000) % 2)
    frame.loc[[5000, 5001], "kind"] = "adobe"
    frame.loc[[77, 7777, 9000, 11_000], ["code", "kind"]] = [
        [7, kind] for kind in ("adobe", "brick", "stone", "wood")
    ]
    formula = "value ~ area + kind * C(code)"
    expected = read(frame, formula)
    sizes, fit = [], partitions.Design.fit
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 200)
    monkeypatch.setattr(partitions, "_MOST_LEVELS", 50)
    monkeypatch.setattr(
        partitions.Design, "fit", lambda text, data, _: sizes.append(len(data)) or fit(text, data)
    )
    observations = read(split(frame, 10), formula)
    assert 150 < max(sizes) < 300
    assert observations.encoder.design.ranges == expected.encoder.design.ranges
    assert_same(observations, expected)


def test_bad_rows_in_the_sample_cost_no_good_rows(monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 50)
    monkeypatch.setattr(partitions, "_MOST_LEVELS", 20)
    frame = panel(n_sites=100, n_years=10)
    frame.loc[:19, "kind"] = "adobe"
    frame.loc[[*range(18), *frame["area"].nlargest(5).index], "value"] = 0
    formula = "np.log(value) ~ bs(area, df=3) + kind"
    with pytest.warns(DataWarning, match="Dropped 2[23] of 1,000"):
        assert_same(read(split(frame), formula), read(frame, formula))


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.dt.to_period("Y"),
        lambda t: t.dt.tz_localize("Asia/Tokyo"),
        lambda t: t.dt.year.astype("Int64"),
        lambda t: t.dt.year.astype(str).astype("category"),
        lambda t: t.dt.strftime("%Y-%m-%d").mask(t.index < 30),
    ],
)
def test_types_of_time(convert, as_index):
    frame = panel()
    frame["time"] = convert(pd.to_datetime(frame.time.astype(str)))
    parts = split(frame)
    if as_index:
        parts = parts.map_partitions(lambda part: part.set_index("time"))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Compared as notes.
        assert_same(read(parts), read(frame))


def test_the_sample_depends_on_neither_row_order_nor_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 200)
    monkeypatch.setattr(partitions, "_MOST_LEVELS", 50)
    frame = panel(n_sites=100, n_years=10)
    first, second = (
        read(parts, "value ~ scale(area) + kind").encoder.encode(frame).design
        for parts in (split(frame, 2), split(frame.sample(frac=1, random_state=0), 25))
    )
    assert_allclose(first, second)


def test_categories_that_differ_between_files(tmp_path):
    frame = panel().sort_values("kind", ascending=False, ignore_index=True)
    for i in range(3):
        part = frame.iloc[40 * i : 40 * (i + 1)].astype({"kind": "category"})
        part.to_parquet(tmp_path / f"{i}.parquet")
    parts = dask_geopandas.read_parquet(tmp_path)
    assert_same(read(parts, "value ~ kind"), read(parts.compute(), "value ~ kind"))


def test_dates_as_text_are_read_as_one_column():
    days = np.repeat(["01/03/2020", "02/03/2020", "12/03/2020", "13/03/2020"], 30)
    frame = panel().assign(time=days)
    observations = read(split(frame))
    assert_same(observations, read(frame))
    assert "2020-03-02" in observations.describe_rows([30])


def test_errors_count_all_partitions():
    frame = panel()
    frame.loc[[40, 110], "value"] = -3
    with pytest.raises(InputError, match=r"2 of 120 rows, such as -3 in row 40"):
        read(split(frame), family=POISSON)
    with pytest.raises(InputError, match="map_partitions"):
        read(frame).encoder.encode(split(frame))


def test_rows_stay_on_a_cluster_and_survive_a_lost_worker(tmp_path):
    frame = panel(n_years=8)
    split(frame, 8).to_parquet(tmp_path)
    options = {"formula": "value ~ area + kind", "site": "station"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Else it takes port 8787.
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        observations = read(dask_geopandas.read_parquet(tmp_path), **options)
        parts = observations.table.parts
        assert all(isinstance(part, distributed.Future) for part in parts)
        distributed.wait(parts)
        holder = client.who_has(parts)[parts[0].key][0]
        # Unlike retiring it, this saves none of the worker's data.
        client.sync(next(w for w in cluster.workers.values() if w.address == holder).close)
        assert holder not in client.nthreads()
        distributed.wait(parts)
        assert_same(observations, read(frame, **options), client.gather(parts))
        with pytest.raises(InputError, match="must hold numbers"):
            read(dask_geopandas.read_parquet(tmp_path), offset="kind")
