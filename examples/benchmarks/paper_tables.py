"""Tables 1 to 4, A2 and A3 of the CF-STM paper, run again, with its figures in brackets.

    python examples/benchmarks/paper_tables.py --replicates 200

The paper is Murakami, "Fast covariance-free spatiotemporal modeling via coarse-to-fine learning",
arXiv:2608.03449. Each data set has 400 sites a step and 40 steps; `xcfstm.datasets.simulate` says
how it is drawn. The GLM rows need statsmodels.

Tables 1, 2 and A2 fit 70% of the sites and score the observations at the rest. CRPS is that of a
normal distribution with `sd_observation`, or of the Poisson or Bernoulli with the predicted mean.
Tables 3, 4 and A3 are about the slope of x1, fitted to all sites: the paper does not say so, but
the standard errors that it gives for the GLM are those of 16,000 rows.
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from tqdm import tqdm

import xcfstm

FORMULA = "value ~ x1 + x2"
SLOPES = {"gaussian": 2.0, "poisson": 0.3, "binomial": 0.5}
METHODS = {"glm": "GLM", "paper": "CF-STM, paper", "adaptive": "CF-STM, adaptive"}

# Table: its title and measures, and by design and rho the published GLM and CF-STM rows, which
# give each measure for each family in turn.
TABLES = {
    "1": ("Accuracy on a panel", ["RMSE", "CRPS"], {
        ("panel", 0.2): ([1.132, 0.638, 2.417, 1.189, 0.486, 0.236],
                         [0.584, 0.340, 1.667, 0.829, 0.448, 0.201]),
        ("panel", 0.7): ([1.472, 0.831, 2.413, 1.194, 0.485, 0.235],
                         [0.609, 0.359, 1.661, 0.826, 0.445, 0.198]),
    }),
    "2": ("Accuracy on a panel and at moving sites", ["RMSE"], {
        ("panel", 0.2): (None, [0.584, 1.667, 0.448]),
        ("panel", 0.7): (None, [0.609, 1.661, 0.445]),
        ("moving", 0.2): (None, [0.524, 1.565, 0.438]),
        ("moving", 0.7): (None, [0.528, 1.571, 0.437]),
    }),
    "3": ("Error of the slope", ["bias", "sd"], {
        ("panel", 0.7): ([-0.019, 0.064, -0.007, 0.036, -0.120, 0.049],
                         [-0.006, 0.029, -0.001, 0.022, -0.052, 0.036]),
    }),
    "4": ("Standard error and 95% interval of the slope", ["mean SE", "coverage"], {
        ("panel", 0.7): ([0.012, 0.270, 0.005, 0.185, 0.017, 0.045],
                         [0.027, 0.925, 0.031, 0.970, 0.037, 0.875]),
    }),
    "A2": ("Accuracy with a Matérn field", ["RMSE", "CRPS"], {
        ("matern", 0.2): ([1.134, 0.640, 2.417, 1.193, 0.486, 0.236],
                          [0.666, 0.404, 1.810, 0.891, 0.458, 0.210]),
        ("matern", 0.7): ([1.477, 0.834, 2.405, 1.188, 0.486, 0.236],
                          [0.735, 0.451, 1.791, 0.880, 0.454, 0.206]),
    }),
    "A3": ("Error of the slope with a Matérn field", ["bias", "sd"], {
        ("matern", 0.7): ([-0.001, 0.046, -0.002, 0.025, -0.109, 0.035],
                          [0.000, 0.018, -0.001, 0.013, -0.036, 0.027]),
    }),
}  # fmt: skip


def fit_glm(rows, family):
    law = getattr(sm.families, family.title())()
    return sm.GLM.from_formula(FORMULA, pd.DataFrame(rows), family=law).fit()


def crps(family, observed, mean, sd):
    if family == "gaussian":
        z = (observed - mean) / sd
        return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    if family == "binomial":
        return (observed - mean) ** 2
    counts = np.arange(max(observed.max(), stats.poisson.isf(1e-9, mean.max())) + 1)[:, None]
    return ((stats.poisson.cdf(counts, mean) - (observed <= counts)) ** 2).sum(axis=0)


def accuracy(rows, family, method, seed):
    sites = np.random.default_rng([1, seed]).permutation(rows["site"].unique())
    is_test = rows["site"].isin(sites[: round(0.3 * len(sites))])
    train, test = rows[~is_test], rows[is_test]
    if method == "glm":
        glm = fit_glm(train, family)
        mean, sd = glm.predict(pd.DataFrame(test)).to_numpy(), np.sqrt(glm.scale)
    else:
        found = xcfstm.fit(train, FORMULA, family=family, method=method).predict(test)
        mean, sd = found["prediction"].to_numpy(), found["sd_observation"].to_numpy()
    observed = test["value"].to_numpy()
    rmse = np.sqrt(np.mean((observed - mean) ** 2))
    return {"RMSE": rmse, "CRPS": crps(family, observed, mean, sd).mean()}


def slope(rows, family, method, seed):
    if method == "glm":
        glm = fit_glm(rows, family)
        estimate, se, (lower, upper) = glm.params["x1"], glm.bse["x1"], glm.conf_int().loc["x1"]
    else:
        model = xcfstm.fit(rows, FORMULA, family=family, method=method)
        estimate, se, lower, upper = model.coefficients.loc["x1"]
    true = SLOPES[family]
    return {"bias": estimate - true, "mean SE": se, "coverage": float(lower <= true <= upper)}


@cache  # Several tables share a set of runs.
def experiment(measure, design, rho, family, size):
    """A row for each method, with the means over the replicates."""
    replicates, n_sites, n_steps = size
    runs = {method: [] for method in METHODS}
    for seed in tqdm(range(replicates), f"{design}, ρ {rho}, {family}", leave=False, disable=None):
        rows = xcfstm.datasets.simulate(
            design, family=family, rho=rho, n_sites=n_sites, n_steps=n_steps, seed=seed
        )
        for method in METHODS:
            runs[method].append(measure(rows, family, method, seed))
    by_method = pd.concat({method: pd.DataFrame(runs[method]) for method in runs}).groupby(level=0)
    means = by_method.mean()
    return means.assign(sd=by_method["bias"].std()) if measure is slope else means


def table(name, size):
    title, measures, published = TABLES[name]
    measure = accuracy if "RMSE" in measures else slope
    columns = pd.MultiIndex.from_product([list(SLOPES), measures])
    rows = {}
    for (design, rho), (glm, cfstm) in published.items():
        for method, label in METHODS.items():
            theirs = (glm if method == "glm" else cfstm) or [None] * len(columns)
            rows[design, rho, label] = [
                f"{experiment(measure, design, rho, family, size).loc[method, column]:.3f} "
                + ("       " if figure is None else f"[{figure:.3f}]")
                for (family, column), figure in zip(columns, theirs, strict=True)
            ]
    frame = pd.DataFrame(rows, columns).T.rename_axis(["design", "ρ", "method"])
    return f"Table {name}. {title}\n{frame.to_string()}\n"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--replicates", type=int, default=10, help="the paper has 200")
    parser.add_argument("--sites", type=int, default=400, help="the paper has 400")
    parser.add_argument("--steps", type=int, default=40, help="the paper has 40")
    args = parser.parse_args()
    if args.replicates < 2:
        parser.error("a standard deviation needs at least 2 replicates")

    print(f"{args.replicates} replicates of {args.sites} sites and {args.steps} steps.", end=" ")
    print("In brackets, the paper's 200 of 400 and 40.\n")
    for name in args.tables:
        print(table(name, (args.replicates, args.sites, args.steps)), flush=True)


if __name__ == "__main__":
    main()
