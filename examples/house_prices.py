# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Tutorial: house prices, from sales to GeoTIFF
#
# What would the same house have cost in each part of Lucas County, Ohio, in each year from 1993
# to 1998? This tutorial maps that, gives each district a price index with its error, and writes
# the maps for a GIS. It is the notebook `examples/house_prices.ipynb`, and it needs the extra
# `boost`: `pip install ".[boost]"`.
#
# The 25,357 sales come with xcfstm. They are the data set `house` of the R package spData (CC0),
# from the county auditor's records by way of the Spatial Econometrics Toolbox for Matlab. For a
# file of your own, use `xcfstm.read_points("sales.csv")`.

# %%
import geopandas as gpd

import xcfstm

sales = xcfstm.datasets.lucas_houses()
print(sales[["price", "TLA", "lotsize", "yrbuilt", "geometry"]].head(3))

# %% [markdown]
# ## Fit a model
#
# The formula says what a price depends on besides its place and time: here the living area `TLA`
# and the lot, both in square feet, and the year of building. Prices are positive and skewed, so
# the family is lognormal. `freq="Y"` puts the dated sales into yearly steps.

# %%
formula = "price ~ np.log(TLA) + np.log(lotsize) + yrbuilt"
plain = xcfstm.fit(sales, formula, family="lognormal", freq="Y")
print(plain.summary())

# %% [markdown]
# The model is a regression plus a *field*: a surface over space and time that holds what the
# covariates leave unexplained. It builds the field as a sum of *scales*, from coarse to fine. Each
# scale is a map of local averages, and its *bandwidth* is the distance over which they are taken.
# The fit adds finer scales for as long as they help to predict sales that it has held out.
#
# All these parts add up on the *link scale*, which for prices is the logarithm. So 0.1 on the link
# scale is about 10% of the price.
#
# ## Follow the summary's advice
#
# A line that starts with `!` is a failed check. This one says that the price does not follow the
# year of building in a straight line. `boost=True` lets boosted trees correct such faults of the
# formula. `spatial_varying` also lets the worth of living area differ from place to place.

# %%
model = xcfstm.fit(
    sales, formula, family="lognormal", freq="Y", boost=True, spatial_varying=["np.log(TLA)"]
)
print(model.summary())

# %%
figure = model.plot_effects()

# %% [markdown]
# The line `Boost` gives the gain. The two tables of scores are of different held-out sales.
#
# The trees have found that the newest houses sold for very little. Their sales are dated before
# their year of building, so what was sold was probably an empty lot.
#
# ## Map it
#
# A grid says where to predict, and for which house: here the same one in every cell. The maps are
# an xarray Dataset. They are lazy, so a picture computes only what it shows.

# %% tags=["parameters"]
resolution = 250  # Metres.

# %%
grid = xcfstm.make_grid(sales, resolution).assign(TLA=1500, lotsize=7000, yrbuilt=1960)
maps = grid.cfstm.predict(model, draws=200)
figure = maps.cfstm.plot(time=[1993, 1998], label="Price of the standard house (US$)")

# %% [markdown]
# `cv` is the error of that price, as a share of it. It is low where sales are dense. Hatched cells
# are so far from any sale that the map there is an extrapolation.

# %%
figure = maps.cfstm.plot("cv", time=1998, points=sales)

# %% [markdown]
# ## An index by area
#
# `zonal` averages the maps over any polygons, such as districts from `gpd.read_file`. These are
# rings around downtown Toledo. The 95% bands come from the 200 *draws* that we asked for: maps that
# the truth could equally well be.

# %%
downtown = gpd.GeoSeries.from_xy([-83.538], [41.653], crs=4326).to_crs(sales.crs).iloc[0]
rings = {
    f"{near} to {far} km": downtown.buffer(1000 * far) - downtown.buffer(1000 * near)
    for near, far in [(0, 4), (4, 8), (8, 16)]
}
areas = gpd.GeoSeries(rings, crs=sales.crs).rename_axis("From downtown")
index = maps.cfstm.zonal(areas, base=1993)
figure = xcfstm.plot_zonal(index, label="Price index (1993 = 100)")

# %% [markdown]
# ## Local slopes
#
# Where the slope is 1, a house with 10% more living area costs about 10% more. Where it is 0.3,
# the same extra area adds only 3%.

# %%
figure = maps.cfstm.plot("coefficient", time=1998, label="Slope of log price on log area")

# %% [markdown]
# ## Region, district and street
#
# Each scale's map is a `component`. Summed into three groups by bandwidth, in metres, they show
# how much of a price belongs to the region, to the district and to the street.

# %%
figure = maps.cfstm.group_scales([3_000, 500]).cfstm.plot_components(time=1998)

# %% [markdown]
# ## Files for a GIS
#
# This writes `prediction.tif` and `cv.tif`, each with a band for every year, and the index as a
# table. The saved model can make other maps later, without the sales.

# %%
paths = maps.cfstm.to_geotiff("house_prices", ["prediction", "cv"])
index.to_csv("house_prices/index.csv")
model.save("house_prices/prices.xcfstm")
