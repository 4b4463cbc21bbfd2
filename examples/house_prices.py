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
# # House prices, from sales to GeoTIFF
#
# What would the same house have cost in each part of Lucas County, Ohio, in each year from 1993
# to 1998? The 25,357 sales come with xcfstm. They are the data set `house` of the R package spData
# (CC0), from the county auditor's records by way of the Spatial Econometrics Toolbox for Matlab.
#
# This file is a notebook: `jupytext --to notebook house_prices.py` makes the `.ipynb`. It also
# runs as a script.

# %%
from pathlib import Path

import geopandas as gpd

import xcfstm

# %% tags=["parameters"]
resolution = 250  # Metres.
out = "house_prices"

# %%
sales = xcfstm.datasets.lucas_houses()
sales.head()

# %% [markdown]
# ## Fit
#
# Prices are positive and skewed, so the family is lognormal. `TLA` is the living area in square
# feet, and `freq="Y"` puts the dated sales into yearly steps.

# %%
formula = "price ~ np.log(TLA) + np.log(lotsize)"
model = xcfstm.fit(sales, formula, family="lognormal", freq="Y")
print(model)

# %%
figure = model.plot()

# %% [markdown]
# ## Check
#
# The summary's scores come from the sales that also chose the scales. Cross-validation refits
# without each fifth of the sales in turn.

# %%
validation = xcfstm.cross_validate(sales, formula, family="lognormal", freq="Y")
print(validation)
ax = validation.plot("mae")

# %% [markdown]
# ## Map
#
# The grid says which house to price: here the same one everywhere. The maps are lazy, and a
# picture computes only what it shows.

# %%
grid = xcfstm.make_grid(sales, resolution)
grid["TLA"], grid["lotsize"] = 1500, 7000
maps = grid.cfstm.predict(model)
figure = maps.cfstm.plot(label="Price of a house of 1,500 ft² (US$)")

# %% [markdown]
# `cv` is the price's standard deviation as a share of the price. It is low where sales are dense.

# %%
figure = maps.cfstm.plot("cv", time=1998, points=sales)

# %% [markdown]
# ## Scales
#
# The log price is the covariates' part plus a component for each bandwidth. Three groups of them
# tell the region from the district and the street. A value of 0.1 adds about 10% to the price.

# %%
figure = maps.cfstm.group_scales([3_000, 500]).cfstm.plot_components(time=[1993, 1998])

# %% [markdown]
# ## Change

# %%
figure = maps.cfstm.change(periods=5).cfstm.plot()

# %% [markdown]
# ## An index by area
#
# Any polygons will do, such as districts from `gpd.read_file`. These are rings around downtown
# Toledo.

# %%
downtown = gpd.GeoSeries.from_xy([-83.538], [41.653], crs=4326).to_crs(sales.crs).iloc[0]
rings = {
    f"{near} to {far} km": downtown.buffer(1000 * far) - downtown.buffer(1000 * near)
    for near, far in [(0, 4), (4, 8), (8, 16)]
}
areas = gpd.GeoSeries(rings, crs=sales.crs).rename_axis("From downtown")
table = maps.cfstm.zonal(areas, base=1993)
index = table.pivot_table("index", table["time"].dt.year, "From downtown")
print(index.round(1))
ax = index.plot(marker="o", xlabel="Year", ylabel="Price index (1993 = 100)")

# %% [markdown]
# ## Export
#
# Each GeoTIFF has a band for each year. The NetCDF file keeps all the maps and the summary.

# %%
maps.cfstm.to_geotiff(out, ["prediction", "cv"])
maps.cfstm.to_netcdf(Path(out) / "prices.nc")
