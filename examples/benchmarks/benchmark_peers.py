"""xcfstm beside GPBoost, LightGBM and verde, each with the same rows and held-out sites."""

import warnings
from functools import partial
from importlib.util import find_spec

import geopandas as gpd
import numpy as np
from benchmark_tools import measure, megabytes, paragraph, seconds, table

import xcfstm

TEST_SHARE = 0.2


def simulated(design, n_sites, n_steps):
    return xcfstm.datasets.simulate(design, n_sites=n_sites, n_steps=n_steps).drop(columns="truth")


def lucas(every):
    sales = xcfstm.datasets.lucas_houses().iloc[::every].reset_index()
    age = (sales.time.dt.year - sales.yrbuilt) / 100
    columns = {"time": sales.time.dt.year, "site": sales.index, "value": np.log(sales.price)}
    columns |= {"area": np.log(sales.TLA), "lot": np.log(sales.lotsize), "baths": sales.baths}
    columns |= {"age": age, "age2": age**2, "garage": sales.garagesqft / 100}
    return gpd.GeoDataFrame(columns, geometry=sales.geometry)


def split(rows):
    sites = np.random.default_rng(0).permutation(rows.site.unique())
    held = rows.site.isin(sites[: round(TEST_SHARE * len(sites))])
    return rows[~held], rows[held]


def covariates(rows):
    return [name for name in rows if name not in ("time", "site", "value", "geometry")]


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows[covariates(rows)]])


def kilometres(rows):
    return rows.geometry.x.to_numpy() / 1000, rows.geometry.y.to_numpy() / 1000


def with_xcfstm(train, test, **options):
    formula = "value ~ " + " + ".join(covariates(train))
    return xcfstm.fit(train, formula, progress=False, **options).predict(test).prediction


def with_gpboost(train, test):
    import gpboost

    known, wanted = (np.column_stack([rows.time, *kilometres(rows)]) for rows in (train, test))
    model = gpboost.GPModel(
        gp_coords=known, cov_function="matern_space_time", cov_fct_shape=1.5, gp_approx="vecchia"
    )
    model.fit(train.value.to_numpy(), design(train))
    return model.predict(gp_coords_pred=wanted, X_pred=design(test), predict_var=True)["mu"]


def with_lightgbm(train, test):
    import lightgbm

    def features(rows):
        x, y = kilometres(rows)
        return np.column_stack([rows[covariates(rows)], rows.time, x, y, x + y, x - y])

    def dataset(rows):
        return lightgbm.Dataset(features(rows), rows.value.to_numpy())

    settings = {"learning_rate": 0.05, "feature_fraction": 0.8, "verbose": -1}
    inner, held = map(dataset, split(train))
    stop = lightgbm.early_stopping(40, verbose=False)
    trial = lightgbm.train(settings, inner, 2000, valid_sets=[held], callbacks=[stop])
    n_trees = int(1.1 * trial.best_iteration)
    return lightgbm.train(settings, dataset(train), n_trees).predict(features(test))


def with_verde(train, test):
    import verde
    from sklearn.model_selection import ShuffleSplit

    warnings.simplefilter("ignore", FutureWarning)  # SplineCV trips verde's own deprecations.
    residual = train.value.to_numpy() - with_glm(train, train)
    first = train.time == train.time.min()
    holdout = ShuffleSplit(n_splits=2, test_size=0.25, random_state=0)
    search = verde.SplineCV(dampings=10.0 ** np.arange(-7, 2), cv=holdout)
    damping = search.fit(kilometres(train[first]), residual[first]).damping_
    prediction, known = with_glm(train, test), train.groupby("time").indices
    for step, wanted in test.groupby("time").indices.items():
        rows = known[step]
        spline = verde.Spline(damping=damping).fit(kilometres(train.iloc[rows]), residual[rows])
        prediction[wanted] += spline.predict(kilometres(test.iloc[wanted]))
    return prediction


def with_glm(train, test):
    return design(test) @ np.linalg.lstsq(design(train), train.value)[0]


METHODS = {  # The package that each needs, and its predictions.
    "xcfstm": ("xcfstm", with_xcfstm),
    "xcfstm, `boost=True`": ("lightgbm", partial(with_xcfstm, boost=True)),
    'xcfstm, `method="paper"`': ("xcfstm", partial(with_xcfstm, method="paper")),
    "GPBoost": ("gpboost", with_gpboost),
    "LightGBM": ("lightgbm", with_lightgbm),
    "verde": ("verde", with_verde),
    "Plain GLM": ("numpy", with_glm),
}


def prepare(predict, make):
    predict(*split(simulated("panel", 40, 4)))
    train, test = split(make())
    return lambda: float(np.sqrt(np.mean((predict(train, test) - test.value).to_numpy() ** 2)))


def compare(name, make, cap):
    reference = None
    for label, (package, predict) in METHODS.items():
        if find_spec(package) is None:
            yield name, label, "not installed", "", "", ""
            continue
        try:
            run = measure(prepare, predict, make, cap=cap)
        except (TimeoutError, ChildProcessError) as outcome:
            yield name, label, outcome, "", "", ""
            continue
        reference = run.seconds if label == "xcfstm" else reference
        ratio = f"{run.seconds / reference:,.2f}" if reference else ""
        yield name, label, seconds(run.seconds), ratio, megabytes(run.added), f"{run.value:.3f}"


def report(options):
    designs = [("panel", 500, 40), ("moving", 500, 40), ("panel", 1000, 200)]
    cases = {
        f"{kind.capitalize()}, {n_sites:,} × {n_steps}": partial(simulated, kind, n_sites, n_steps)
        for kind, n_sites, n_steps in ([] if options.quick else designs)
    }
    cases["Lucas sales, log price by year"] = partial(lucas, 30 if options.quick else 1)
    paragraph(
        f"Fit, and predict at the {TEST_SHARE:.0%} of sites that were held out. Simulated data "
        "(sites × steps) are from `xcfstm.datasets.simulate`. GPBoost fits the covariates and a "
        "space-time Matérn process of smoothness 1.5, by its default Vecchia approximation. verde "
        "fits a spline to each step's GLM residuals, with the damping cross-validated on the first "
        "step. LightGBM gets the covariates, the step, the coordinates and their two diagonals, "
        "and stops early on held-out sites. xcfstm and GPBoost also give variances."
    )
    table(
        ["Data", "Method", "Time", "Time / xcfstm's", "Added memory", "RMSE"],
        (row for name, make in cases.items() for row in compare(name, make, options.cap)),
        n_labels=2,
    )
