"""Each example runs as a user would run it, and what it writes agrees with its raw data."""

import re
import runpy
import sys
from pathlib import Path

import jupytext
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xcfstm

matplotlib.use("Agg")

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def read_bands(path):
    with rasterio.open(path) as raster:
        return raster.read(masked=True).filled(np.nan)


def test_house_prices_notebook_runs_cell_by_cell():
    names = {}
    for cell in jupytext.read(EXAMPLES / "house_prices.py").cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
        if "parameters" in cell.metadata.get("tags", []):
            names["resolution"] = 1000

    table, sales = names["index"], names["sales"]
    assert "boost=True" in names["plain"].summary()
    assert names["model"].validation.mae["cfstm"] < 0.9 * names["plain"].validation.mae["cfstm"]
    index = table.pivot_table("index", table["time"].dt.year, "From downtown")
    assert_allclose(index.loc[1993], 100)
    per_foot = (sales["price"] / sales["TLA"]).groupby(sales.index.year).median()
    assert_allclose(index.loc[1998, "4 to 8 km"], 100 * per_foot[1998] / per_foot[1993], rtol=0.1)
    maps = names["grid"].cfstm.predict(xcfstm.load("house_prices/prices.xcfstm"))
    assert_allclose(read_bands("house_prices/prediction.tif"), maps["prediction"], rtol=1e-5)
    assert np.diff(maps["x"])[0] == 1000


def test_the_notebook_and_the_tutorial_are_those_of_the_script():
    """If not, run make_manual_pictures.py."""
    script, notebook = (
        [cell.source for cell in jupytext.read(EXAMPLES / f"house_prices.{kind}").cells]
        for kind in ("py", "ipynb")
    )
    assert notebook == script
    tutorial = (EXAMPLES.parent / "docs" / "tutorial.md").read_text(encoding="utf-8")
    assert [cell for cell in script if cell not in tutorial] == []


def test_without_files_the_survey_finds_its_simulated_decline(run):
    assert "simulated" in run("survey_catches.py", "--resolution", 5000)
    biomass = pd.read_csv("survey_catches/biomass.csv")
    tows = sys.modules["simulated_data"].trawl_tows()  # They lie at random, so their mean is fair.
    raw = (tows.catch_weight / tows.area_swept).groupby(tows.time).mean()
    found, expected = (np.polyfit(raw.index, np.log(v), 1)[0] for v in (biomass.prediction, raw))
    assert found == pytest.approx(expected, abs=0.01)
    assert found < -0.01
    assert biomass.prediction.between(biomass.lower, biomass.upper).all()


def test_without_files_the_stations_give_their_simulated_lapse_rate(run):
    printed = run("station_temperatures.py", "--years", 3)
    assert "simulated" in printed
    slope = re.search(r"^I\(elevation / 1000\) +(\S+)", printed, re.MULTILINE)[1]
    assert float(slope) == pytest.approx(-6.5, abs=0.2)


def test_without_files_the_land_prices_are_simulated(run):
    example = runpy.run_path(str(EXAMPLES / "tokyo_land_prices.py"))
    prices, boundary = example["simulated_data"].land_prices(example["TOKYO_STATION"], 6677)
    model = xcfstm.fit(prices, f"price ~ {example['TERMS']}", family="lognormal")
    assert model.coefficients.estimate["station_km"] == pytest.approx(-0.12, abs=0.02)
    maps = example["make_grid"](boundary, 2000).cfstm.predict(model)
    assert maps.cfstm.change(start=1983, end=1990).mean() > 100


# In the folds, two real prices lie far from the fit.
@pytest.mark.filterwarnings("ignore:.*very far from the fit:xcfstm.DataWarning")
def test_tokyo_shows_the_bubble_and_its_collapse(shared_data, run):
    files = shared_data / "L01-2022P-2K_13.csv", shared_data / "tokyo_boundary.geojson"
    printed = run("tokyo_land_prices.py", *files, "--resolution", 2000, "--folds", 2)
    out = Path("tokyo_land_prices")
    assert [path.name[7:9] for path in sorted(out.glob("*.png"))] == [
        f"{number:02d}" for number in range(3, 11)
    ]
    assert re.search(r"^tokyo_km( +-0\.0\d\d \[.*?\]){3}$", printed, re.MULTILINE)

    change = dict(enumerate(read_bands(out / "change.tif"), start=1983))
    assert np.nanmedian(change[1991]) > 80
    assert np.nanmin(change[1991]) > 0
    assert np.nanmedian(change[1996]) < -15
    assert np.nanmin(change[1996]) < -60
    assert abs(np.nanmedian(change[2016])) < 10

    # Where the sites are, the maps change as the sites' own prices did.
    sites = pd.read_parquet(shared_data / "tokyo_land_prices.parquet")
    sites = sites[sites["land_use"] == "residential"]
    wide = sites.pivot_table("price_yen_m2", ["x", "y"], "time")[[1986, 1991, 1996]].dropna()
    with rasterio.open(out / "change.tif") as raster:
        mapped = pd.DataFrame(raster.sample(wide.index), wide.index, list(change))
    for year in (1991, 1996):
        ratio = (1 + mapped[year] / 100) / (wide[year] / wide[year - 5])
        assert np.log(ratio).abs().median() < 0.1

    errors = pd.read_csv(out / "yearly_rmse.csv", index_col=0)
    assert errors.shape == (40, 4)
    assert (errors.drop(columns="Linear model").max(axis=1) < errors["Linear model"]).all()


def test_station_temperatures_follow_height_and_season(shared_data, run):
    files = ["colorado_tmax.parquet", "colorado_elevation.tif", "colorado_boundary.geojson"]
    printed = run("station_temperatures.py", *(shared_data / name for name in files), "--years", 4)
    assert "season of 12" in printed
    assert len(list(Path("station_temperatures").iterdir())) == 4
    maps = xr.load_dataset("station_temperatures/temperatures.nc")

    stations = pd.read_parquet(shared_data / files[0]).query(
        "'1997-06-30' < time < '1997-07-02' and -109 < lon < -102.1 and 37 < lat < 41"
    )
    stations = stations.to_xarray()
    july = maps["prediction"].sel(time="1997-07-01")
    mapped = july.sel(x=stations["lon"], y=stations["lat"], method="nearest")
    assert abs(mapped - stations["tmax"]).median() < 1.5
    state = maps.mean(["y", "x"])
    assert state["prediction"].sel(time="1998-07-01") > state["prediction"][12] + 15  # January.
    assert state["sd"][12:].min() > state["sd"][:12].max()


def test_survey_densities_times_effort_give_the_catch(shared_data, run):
    printed = run("survey_catches.py", shared_data / "dogfish.parquet", "--resolution", 5000)
    assert "delta_gamma" in printed
    tows = pd.read_parquet(shared_data / "dogfish.parquet")
    density = read_bands("survey_catches/prediction.tif")
    assert len(density) == tows["time"].nunique()
    # Without the offset the maps would be of the catch in a tow, a ninth of this.
    raw = tows["catch_weight"].sum() / tows["area_swept"].sum()
    assert 0.5 < np.nanmean(density) / raw < 2
    tonnes = int(re.search(r"^2022 +(\d+) ", printed, re.MULTILINE)[1])
    assert tonnes == pytest.approx(np.nansum(density[-1]) * 25 / 1000, rel=2e-3)


def test_paper_tables_stand_beside_the_published_figures(run):
    printed = run("benchmarks/paper_tables.py", "--replicates", 2, "--sites", 60, "--steps", 6)
    tables = dict(re.findall(r"^Table (\w+)\.(.*?)\n\n", printed, re.MULTILINE | re.DOTALL))
    cells = {name: re.findall(r"(-?\d\.\d{3}) \[(.*?)\]", text) for name, text in tables.items()}
    counts = {name: len(found) for name, found in cells.items()}
    assert counts == {"1": 36, "2": 24, "3": 18, "4": 18, "A2": 36, "A3": 18}
    gaussian_rmse = np.array(cells["1"], float)[18::6]  # At rho 0.7: the GLM, then both methods.
    assert gaussian_rmse[:, 1].tolist() == [1.472, 0.609, 0.609]
    assert (gaussian_rmse[1:, 0] < gaussian_rmse[0, 0]).all()


@pytest.mark.parametrize(
    ("family", "law", "observed"),
    [
        ("gaussian", stats.norm(0.3, 2), -1.0),
        ("poisson", stats.poisson(0.3), 3),
        ("binomial", stats.bernoulli(0.3), 1),
    ],
)
def test_paper_tables_crps_matches_its_definition_by_draws(family, law, observed):
    crps = runpy.run_path(str(EXAMPLES / "benchmarks/paper_tables.py"))["crps"]
    one, other = law.rvs((2, 200_000), random_state=0)
    expected = np.abs(one - observed).mean() - np.abs(one - other).mean() / 2
    assert_allclose(crps(family, np.array([observed]), np.array([0.3]), 2), expected, atol=0.01)
