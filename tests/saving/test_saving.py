"""Saved models. Add a fixture for each new format version, but never rewrite one."""

import dataclasses
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_fits import FAMILIES, observed
from made_up_grids import full_grid, points_at, stations
from numpy.testing import assert_allclose

import xcfstm
from xcfstm.engine.rows import chunks
from xcfstm.saving import archive, schema, source

FIXTURES = Path(__file__).parents[1] / "compatibility" / "fixtures"


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(stations(60), "z ~ scale(height) + soil + np.log(rain)", offset="effort")


@pytest.fixture
def file(model, tmp_path):
    model.save(tmp_path / "model.xcfstm")
    return tmp_path / "model.xcfstm"


@pytest.mark.parametrize(
    "options",
    [{"family": family} for family in FAMILIES]
    + [
        {"method": "paper"},
        {"temporal": "ar2"},
        {"temporal": xcfstm.Seasonal(4)},
        {"varying": ["x"], "site": "site"},
        {"time": False},
    ],
    ids=str,
)
def test_a_loaded_model_is_the_same_in_every_way(options, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "SMALLEST_CHUNK", 100)
    monkeypatch.setattr(chunks, "FEWEST_STEPS", 4)
    rows = observed(options.get("family", "gaussian"), 60, 12)
    model = xcfstm.fit(rows[rows.time != 5], "y ~ x", **options)
    model.save(tmp_path / "a")
    xcfstm.load(tmp_path / "a").save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    loaded, new = xcfstm.load(tmp_path / "b"), rows.assign(time=rows.time + 2)
    for table in (
        lambda m: m.predict(new, [0.1]),
        lambda m: m.coefficients,
        lambda m: m.varying_coefficients,
        lambda m: m.scales,
        lambda m: m.validation,
        lambda m: m.covariance([0, 5000], [0, 1]).to_dataframe(),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(model), check_exact=True)
    assert loaded.summary() == model.summary()


def test_a_model_without_any_scale_is_saved(tmp_path):
    rows = stations(8).query("time == 2001").assign(z=lambda f: 2 * f.height + [1, -1] * 4)
    model = xcfstm.fit(rows, "z ~ height", method=xcfstm.Method(patience=1))
    model.save(tmp_path / "a")
    later = rows.assign(time=2003)
    pd.testing.assert_frame_equal(xcfstm.load(tmp_path / "a").predict(later), model.predict(later))


def test_a_new_process_makes_the_same_maps(model, file, tmp_path):
    (tmp_path / "grid").write_bytes(pickle.dumps(full_grid()))
    code = (
        "import pickle, xcfstm, numpy\n"
        "maps = pickle.load(open('grid', 'rb')).cfstm.predict(xcfstm.load('model.xcfstm'))\n"
        "numpy.savez('maps', **{name: maps[name] for name in maps})"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    with np.load(tmp_path / "maps.npz") as theirs:
        for name, ours in full_grid().cfstm.predict(model).items():
            np.testing.assert_array_equal(theirs[name], ours)


def test_the_file_is_strict_json_and_plain_arrays(file):
    with zipfile.ZipFile(file) as zipped:
        document = json.loads(zipped.read("model.json"), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("xcfstm-model", 3)
    with np.load(file, allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind in "fiub" for name in arrays if name != "model.json")


def test_the_format_holds_every_member_of_every_part():
    for name, part in (schema.PARTS | {"document": schema.DOCUMENT}).items():
        fields = getattr(part.cls, "_fields", None)
        attributes = fields or [field.name for field in dataclasses.fields(part.cls)]
        rebuilt = {"centres": {"row_start", "column"}, "family": {"name"}}.get(name, set())
        assert set(attributes) ^ {member.name for member in part.members} == rebuilt


def test_names_like_the_formats_own_markers_stay_names(tmp_path):
    rows = stations(30).rename(columns={"soil": "$array", "height": "$part"})
    model = xcfstm.fit(rows, "z ~ `$array` + scale(`$part`)")
    model.save(tmp_path / "a")
    pd.testing.assert_frame_equal(xcfstm.load(tmp_path / "a").predict(rows), model.predict(rows))


def test_a_formula_that_calls_other_code_needs_trust(tmp_path):
    model = xcfstm.fit(stations(30), "z ~ I(height.clip(200))")
    model.save(tmp_path / "a")
    with pytest.raises(xcfstm.InputError, match="trusted=True"):
        xcfstm.load(tmp_path / "a")
    assert xcfstm.load(tmp_path / "a", trusted=True).coefficients.equals(model.coefficients)


def test_other_files(model, tmp_path):
    np.savez(tmp_path / "other.npz", a=1)
    (tmp_path / "pickled").write_bytes(pickle.dumps(model))
    for name in ("other.npz", "pickled"):
        with pytest.raises(xcfstm.InputError, match="another kind of file"):
            xcfstm.load(tmp_path / name)
    with pytest.raises(xcfstm.InputError, match="no file"):
        xcfstm.load(tmp_path / "missing")


def test_a_user_written_temporal_model_is_refused(tmp_path):
    class Mine(xcfstm.Autoregressive):
        pass

    with pytest.raises(xcfstm.InputError, match=r"user-written.*Pickle"):
        xcfstm.fit(stations(30), "z ~ 1", temporal=Mine()).save(tmp_path / "a")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_earlier_file(model, file, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    before = file.read_bytes()
    monkeypatch.setattr(archive.json, "dumps", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save(file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]


def test_the_model_of_format_1_predicts_as_it_did():
    model = xcfstm.load(FIXTURES / "model-1.xcfstm")
    expected = pd.read_csv(FIXTURES / "model-1.csv")
    points = points_at(expected.x, expected.y, **expected[["time", "site", "height", "soil"]])
    found = model.predict(points, [0.05]).drop(columns="geometry")
    assert found.pop("support").between(0, 1).all()
    assert_allclose(found, expected[found.columns], rtol=1e-4)
    assert "a site effect" in model.summary()
    assert model.validation.rmse["cfstm"] < model.validation.rmse["glm"]
    grid = full_grid(2, 2).drop_vars("time").isel(time=0, drop=True)
    assert grid.cfstm.predict(model).prediction.notnull().all()


def test_a_file_that_load_would_refuse_does_not_replace_an_earlier_one(
    model, tmp_path, monkeypatch
):
    path = tmp_path / "model.xcfstm"
    path.write_text("earlier")
    monkeypatch.setattr(source, "_MEMORY_ALLOWANCE", 0)
    monkeypatch.setattr(source, "_MEMORY_MULTIPLE", 0)
    with pytest.raises(xcfstm.InputError, match="load would refuse"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_model_with_very_long_site_names_is_loaded(tmp_path):
    rows = stations(30)
    rows["name"] = "a" * 200_000 + rows.geometry.x.astype(str)
    fitted = xcfstm.fit(rows, "z ~ 1", site="name")
    fitted.save(tmp_path / "model.xcfstm")
    loaded = xcfstm.load(tmp_path / "model.xcfstm")
    assert_allclose(loaded.predict(rows).prediction, fitted.predict(rows).prediction)


def test_the_fit_id_outlasts_saving_and_differs_between_fits(model, tmp_path):
    model.save(tmp_path / "model.xcfstm", keep_rows=False)
    other = xcfstm.fit(stations(60), model._encoder.design.formula, offset="effort", seed=1)
    models = (model, xcfstm.load(tmp_path / "model.xcfstm"), other)
    first, second, third = (full_grid().cfstm.predict(each).fit_id for each in models)
    assert first == second != third
