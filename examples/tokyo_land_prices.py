"""Residential land prices in Tokyo since 1983, analysed as in section 5 of the CF-STM paper.

    python examples/tokyo_land_prices.py [L01-2022P-2K_13.csv tokyo_boundary.geojson]

Without files it runs on a simulated city.

The prices are the 2022 CSV edition for Tokyo (prefecture 13) of National Land Numerical
Information (published land prices, L01), MLIT; edited. Get it from https://nlftp.mlit.go.jp/ksj/.
The boundary is any polygon file of mainland Tokyo, such as that site's administrative areas (N03)
without the islands.

The file has only the sites still surveyed in 2022, so its early years are thin. The paper has a
wider region and more covariates, so its figures differ from these.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simulated_data

import xcfstm

CRS = 6677  # Japan's plane zone IX, in metres.
TOKYO_STATION = gpd.GeoSeries.from_xy([139.767], [35.681], crs=4326).to_crs(CRS).iloc[0]
TERMS = "tokyo_km + station_km"
PRICE = "Land price 800 m from a station (yen/m²)"
RHO = """\
Why two values of rho? The summaries' is how closely each year's whole field follows the last. It
is near 1, because dear districts stay dear. The table's belongs only to the part of each scale that
changes, once its lasting level is taken out."""


def read_prices(path, boundary):
    sites = xcfstm.read_points(path, time=False, arc_seconds=True).to_crs(CRS)
    sites = sites[(sites["用途"] == "000") & sites.within(boundary.union_all())]  # Residential.
    sites = sites.assign(
        tokyo_km=sites.distance(TOKYO_STATION) / 1000, station_km=sites["駅距離"] / 1000
    )
    # A column for each year from Ｓ５８価格 (1983) on, with 0 where there is no price.
    columns = [name for name in sites if name.endswith("価格")]
    years = {name: year for year, name in enumerate(columns, start=1983)}
    wide = sites[["tokyo_km", "station_km", "geometry", *years]]
    return xcfstm.from_wide(wide, years, name="price", missing=0)


def make_grid(boundary, resolution):
    grid = xcfstm.make_grid(boundary, resolution)
    grid["tokyo_km"] = np.hypot(grid.y - TOKYO_STATION.y, grid.x - TOKYO_STATION.x) / 1000
    grid["station_km"] = 0.8  # With a layer of stations, this would be a map as well.
    return grid


def parameter_table(prices, models):
    """Table 7. The linear model is of log prices, and validation errors are in yen/m²."""

    def intervals(table):
        return table.apply(lambda c: f"{c.estimate:.3f} [{c.lower:.3f}, {c.upper:.3f}]", axis=1)

    def validation(scores):
        return {
            "Validation RMSE": f"{scores.rmse:,.0f}",
            "Validation R²": f"{scores.r2:.3f}",
            "Validation CRPS": f"{scores.crps:,.0f}",
        }

    design = prices.assign(Intercept=1.0)[models["lognormal"].coefficients.index]
    estimate, (squares,), *_ = np.linalg.lstsq(design, np.log(prices["price"]))
    half = 1.96 * np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / len(design))
    linear = {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}
    columns = {}
    for name, model in models.items():
        spatial = model.scales[np.isfinite(model.scales["bandwidth"])]
        km = spatial["bandwidth"] / 1000
        columns[name] = {
            **intervals(model.coefficients),
            "Scales": f"{len(km)}, {km.max():.1f} to {km.min():.2f} km",
            "Median rho of the changes": f"{spatial['rho'].median():.3f}",
            **validation(model.validation.loc["cfstm"]),
        }
    columns["linear model"] = {
        **intervals(pd.DataFrame(linear, design.columns)),
        **validation(models["lognormal"].validation.loc["glm"]),
    }
    return pd.DataFrame(columns).fillna("")


def held_out_errors(prices, folds):
    """Section 5.4: each model's error in log price at every row, on the same folds of sites."""
    logged = f"np.log(price) ~ {TERMS}"
    joint = xcfstm.cross_validate(prices, logged, folds).predictions

    def on_same_folds(rows, formula, **options):
        fold = joint["fold"][rows.index].to_numpy()
        splits = [(fold != held, fold == held) for held in range(folds)]
        return xcfstm.cross_validate(rows, formula, by=splits, **options).predictions["prediction"]

    yearly = [on_same_folds(rows, logged, time=False) for _, rows in prices.groupby("time")]
    predicted = {
        "Linear model": joint["glm_prediction"],
        "Year by year": pd.concat(yearly),
        "CF-STM, lognormal": joint["prediction"],
        "CF-STM, Gamma": np.log(on_same_folds(prices, f"price ~ {TERMS}", family="gamma")),
    }
    return pd.DataFrame(predicted).sub(joint["observed"], axis=0)


def figures(lognormal, gamma, prices, yearly_rmse):
    """Figures 3 to 10, by name."""
    spatial = np.flatnonzero(np.isfinite(lognormal["bandwidth"].to_numpy()))
    yield "03_scales", lognormal.cfstm.plot_components(time=2001, scales=spatial)
    years, colours = [1986, 1991, 1996, 2001, 2006, 2016], {"vmin": 2e4, "vmax": 6e6}
    yield "04_lognormal", lognormal.cfstm.plot(time=years, label=PRICE, **colours)
    yield "05_gamma", gamma.cfstm.plot(time=years, label=PRICE, **colours)
    change = lognormal.cfstm.change(periods=5)
    yield "06_change", change.cfstm.plot(time=range(1991, 2017, 5), label="Change in price (%)")
    # Each panel marks the sites of its own year.
    yield "07_cv_lognormal", lognormal.cfstm.plot("cv", [1991, 2016], points=prices)
    yield "08_cv_gamma", gamma.cfstm.plot("cv", [1991, 2016], points=prices)
    ax = yearly_rmse.drop(columns="Linear model").plot(figsize=(8, 4.5), marker=".")
    ax.set(title="Error at held-out sites", xlabel="Year", ylabel="RMSE of log price")
    yield "09_yearly_error", ax.figure
    groups = lognormal.cfstm.group_scales([10_000, 3_000])
    yield "10_groups", groups.cfstm.plot_components(time=[1986, 1991, 2001, 2011])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prices", nargs="?", help="the ministry's CSV file")
    parser.add_argument("boundary", nargs="?", help="polygons of mainland Tokyo")
    parser.add_argument("--resolution", type=float, default=250, help="of the maps, in metres")
    parser.add_argument("--folds", type=int, default=5, help="of the cross-validation")
    parser.add_argument("--out", type=Path, default="tokyo_land_prices", help="folder to write")
    args = parser.parse_args()

    if args.prices is None:
        print("No files were given, so these prices are simulated. They are not Tokyo's.\n")
        prices, boundary = simulated_data.land_prices(TOKYO_STATION, CRS)
    elif args.boundary is None:
        parser.error("give both files, or none")
    else:
        boundary = gpd.read_file(args.boundary).to_crs(CRS)
        prices = read_prices(args.prices, boundary)
    models = {
        family: xcfstm.fit(prices, f"price ~ {TERMS}", family=family)
        for family in ("lognormal", "gamma")
    }
    table = parameter_table(prices, models).to_string()
    print(*models.values(), table, RHO, sep="\n\n", flush=True)

    squares = held_out_errors(prices, args.folds) ** 2
    print(f"\nRMSE of log price at held-out sites, {args.folds} folds:")
    print(np.sqrt(squares.mean()).round(3).to_string())
    yearly_rmse = np.sqrt(squares.groupby(prices["time"]).mean())

    grid = make_grid(boundary, args.resolution)
    lognormal, gamma = (grid.cfstm.predict(model) for model in models.values())
    args.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures(lognormal, gamma, prices, yearly_rmse):
        figure.savefig(args.out / f"figure_{name}.png")
        plt.close(figure)
    yearly_rmse.to_csv(args.out / "yearly_rmse.csv")
    lognormal.assign(change=lognormal.cfstm.change(periods=5)).cfstm.to_geotiff(
        args.out, ["prediction", "cv", "change"]
    )
    print(f"\nWrote figures and GeoTIFFs to {args.out}.")


if __name__ == "__main__":
    main()
