"""The ``.cfstm`` accessor. Its methods document and delegate.

Each imports what it calls, so that registering the accessor loads none of the package.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    import folium
    import geopandas as gpd
    import pandas as pd
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from xcfstm._options import Family, Method
    from xcfstm.diagnostics.summary import Summary
    from xcfstm.engine.time.temporal import TemporalModel
    from xcfstm.model import Model


@xr.register_dataarray_accessor("cfstm")
@xr.register_dataset_accessor("cfstm")
class Accessor:
    """The methods under ``.cfstm`` on a Dataset or DataArray: a grid, or the maps made on one."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj: Any = obj

    def fit(
        self, observations: gpd.GeoDataFrame | xr.Dataset | xr.DataArray, formula: str, *,
        time: str | bool | None = None, freq: Any = None, family: str | Family = "gaussian",
        offset: str | None = None, weights: str | None = None, site: str | None = None,
        temporal: str | TemporalModel = "auto", varying: Sequence[str] = (), boost: bool = False,
        spatial_varying: Sequence[str] | bool = (), missing: str = "drop",
        anisotropy: bool | tuple[float, float] = False,
        method: str | Method = "adaptive", crs: Any = None, seed: int = 0,
        progress: bool | None = None, components: bool | Sequence[float] = True,
        quantiles: Sequence[float] = (), chunks: Any = None,
        draws: int = 0, exceedance: Sequence[float] = (),
    ) -> xr.Dataset:  # fmt: skip
        """Fit a model to dated points and return its lazy maps on this grid.

        It equals `sample`, `xcfstm.fit` and `predict` in turn, but checks the grid before the fit.

        Parameters
        ----------
        observations : geopandas.GeoDataFrame, xarray.Dataset or xarray.DataArray
            As in `xcfstm.fit`.
        formula : str
            Such as ``"price ~ np.log(area)"``. The grid needs every covariate, and lends the
            points those that they lack.
        time, freq, family, offset, weights, site, temporal, varying, boost, method, crs, seed
            As in `xcfstm.fit`.
        spatial_varying, missing, anisotropy, progress
            As in `xcfstm.fit`.
        components, quantiles, draws, exceedance, chunks
            As in `predict`.
        """
        from xcfstm._fit import fit_maps
        from xcfstm._options import FitOptions

        options = FitOptions.from_arguments(locals())
        return fit_maps(
            self._obj, observations, formula, options, progress,
            components=components, quantiles=quantiles, draws=draws, exceedance=exceedance,
            chunks=chunks,
        )  # fmt: skip

    def fill(
        self, formula: str, *,
        time: str | bool | None = None, freq: Any = None, family: str | Family = "gaussian",
        offset: str | None = None, weights: str | None = None,
        temporal: str | TemporalModel = "auto", varying: Sequence[str] = (), boost: bool = False,
        spatial_varying: Sequence[str] | bool = (), missing: str = "drop",
        anisotropy: bool | tuple[float, float] = False,
        method: str | Method = "adaptive", crs: Any = None, seed: int = 0,
        progress: bool | None = None, components: bool | Sequence[float] = False,
        quantiles: Sequence[float] = (), chunks: Any = None,
        draws: int = 0, exceedance: Sequence[float] = (),
    ) -> xr.Dataset:  # fmt: skip
        """Fill the gaps of this cube or image, such as its clouds, from its own values.

        Each cell is a site, so its own past and future inform its gaps. With several steps, a cell
        that is never observed stays NaN, unless a variable ``mask`` includes it.

        Parameters
        ----------
        formula : str
            The variable to fill, and any others as covariates: ``"lst ~ elevation"``.
        time, freq, family, offset, weights, temporal, varying, boost, method, crs, seed
            As in `xcfstm.fit`.
        spatial_varying, missing, anisotropy, progress
            As in `xcfstm.fit`.
        components, quantiles, draws, exceedance, chunks
            As in `predict`, but by default there are no components.

        Returns
        -------
        xarray.Dataset
            The lazy maps of `predict`, and ``filled``: the observation where there is one, and else
            ``prediction``, whose error there is ``sd_observation``. With `draws`, ``filled_draw``
            has the observations and, in the gaps, ``observation_draw``.
        """
        from xcfstm._fill import fill
        from xcfstm._options import FitOptions
        from xcfstm.predict.options import PredictOptions

        arguments = locals() | {"site": None}
        options = FitOptions.from_arguments(arguments)
        map_options = PredictOptions.from_arguments(arguments | {"time": None})
        return fill(self._obj, formula, options, map_options, progress)

    def downscale(
        self, polygons: gpd.GeoDataFrame, formula: str, *, total: bool = False,
        exposure: str | None = None, time: str | bool | None = None, freq: Any = None,
        family: str | Family = "gaussian", temporal: str | TemporalModel = "auto",
        method: str | Method = "adaptive", crs: Any = None, seed: int = 0,
        progress: bool | None = None, draws: int = 0,
    ) -> xr.Dataset:  # fmt: skip
        """Share out figures by area among this grid's cells, so that each area keeps its own.

        A warning names any area that is smaller than a cell, off the grid or without exposure.

        Parameters
        ----------
        polygons : geopandas.GeoDataFrame
            A row for each area and step, in any CRS. Boundaries may change between steps.
        formula : str
            A column of the polygons, and covariates of the grid: ``"cases ~ green + C(cover)"``.
        total : bool, default False
            Whether the figures are sums over the areas, and not means. Each cell then holds its
            own sum.
        exposure : str, optional
            A variable of the grid, such as people per cell, by which cells count in a mean and
            share in a total. By default they do so by their area.
        time, freq, family, temporal, method, crs, seed, progress
            As in `xcfstm.fit`.
        draws : int, default 0
            The number of maps in ``prediction_draw``, each of which gives the figures too.

        Returns
        -------
        xarray.Dataset
            Lazy maps of ``prediction``, its ``sd`` and ``cv``, and ``sd_observation``, which for
            counts adds the chance in a cell's own count. Cells outside all polygons are NaN.
        """
        from xcfstm._options import FitOptions
        from xcfstm.downscaling.downscale import downscale

        options = FitOptions(
            time=time, freq=freq, family=family, temporal=temporal, method=method, crs=crs,
            seed=seed,
        )  # fmt: skip
        return downscale(
            self._obj, polygons, formula, options,
            total=total, exposure=exposure, draws=draws, progress=progress,
        )  # fmt: skip

    def sample(
        self, observations: gpd.GeoDataFrame, variables: str | Iterable[str] | None = None, *,
        time: str | bool | None = None, freq: Any = None,
    ) -> gpd.GeoDataFrame:  # fmt: skip
        """Return a copy of the points with the values of the cells that they lie in.

        Points off the grid, on nodata or at a time that it lacks get NaN, counted in a warning.

        Parameters
        ----------
        observations : geopandas.GeoDataFrame
            Points or polygons, in any CRS. A polygon takes the mean over its area or, of text and
            of codes with the attribute ``flag_values``, the class that covers most of it.
        variables : str or list of str, optional
            By default, all the grid's variables that the points lack, except ``mask``.
        time, freq
            As in `xcfstm.fit`, for variables that change over time. A point takes the grid's time
            in its calendar period (its year, on a yearly grid), or else in its step. Where the
            grid has several times in the period that a point stands for, it takes their mean.
        """
        from xcfstm.grids.sampling import sample

        return sample(self._obj, observations, variables, time=time, freq=freq)

    def predict(
        self, model: Model, *, components: bool | Sequence[float] = True,
        quantiles: Sequence[float] = (), chunks: Any = None,
        time: Any = None, draws: int = 0, exceedance: Sequence[float] = (),
    ) -> xr.Dataset:  # fmt: skip
        """Map a fitted model on this grid, at the grid's own times or else at every step.

        Parameters
        ----------
        model : Model
            From `xcfstm.fit` or `xcfstm.load`. Each covariate, and the offset, must be on the
            grid: as one value, or varying over any of time, y and x.
        components : bool or list of float, default True
            Whether to map each scale. Bandwidths in metres sum them as `group_scales` does.
        quantiles : list of float, optional
            Probabilities at which to add ``prediction_quantile`` and ``observation_quantile``.
        chunks : dict, optional
            Sizes by dimension, such as ``{"time": 12}``; -1 is the whole dimension. By default a
            chunk holds a few steps of 512 × 512 cells, or many steps of a small grid. Chunks
            never change a value.
        time : optional
            One time or several to map, such as ``1998`` or ``["2005-02-01", "2005-03-01"]``. Text
            such as ``"2005-02"`` means every step in that period. Times after the data are
            forecasts. On a grid with times of its own, it selects among those, or names
            steps inside them: a day takes a monthly covariate's value for its month.
        draws : int, default 0
            The number of joint draws, such as 200. They add ``prediction_draw`` and
            ``observation_draw``: whole surfaces that the true mean, or new observations, could be.
            `zonal` takes its intervals from them.
        exceedance : list of float, optional
            Thresholds, in the units of ``prediction``. ``prediction_exceedance`` and
            ``observation_exceedance`` are the probabilities that the mean, and a new
            observation, lie above each.

        Returns
        -------
        xarray.Dataset
            Lazy float32 maps on (time, y, x): ``prediction``, its ``sd`` and ``cv``,
            ``sd_observation``, ``support`` (from 1 amid the sites to 0 far from them), and on the
            link scale ``fixed`` and ``component``. They are NaN where the grid's ``mask`` is
            false or a covariate is missing.
        """
        from xcfstm.predict.maps import build_maps
        from xcfstm.predict.options import PredictOptions

        return build_maps(self._obj, model, PredictOptions.from_arguments(locals()))

    def summary(self) -> Summary:
        """Return the summary of the fit behind these maps, fresh or reopened, as text."""
        from xcfstm.predict.maps import stored_summary

        return stored_summary(self._obj)

    def to_netcdf(self, path: str | PathLike[str], *, progress: bool | None = None) -> Path:
        """Stream the maps to a compressed CF NetCDF file, and return its path.

        Parameters
        ----------
        path : str or path-like
            An earlier file is replaced only once the new one is whole.
        progress : bool, optional
            Whether to show a progress bar. By default, for long work in a terminal or notebook.
        """
        from xcfstm.writers.netcdf import to_netcdf

        return to_netcdf(self._obj, path, progress=progress)

    def to_geotiff(
        self, directory: str | PathLike[str], variables: str | Iterable[str] | None = None,
        cog: bool = False, *, progress: bool | None = None,
    ) -> list[Path]:  # fmt: skip
        """Stream the maps to compressed GeoTIFFs, and return their paths.

        Earlier files are replaced only once all the new ones are whole, and with a warning if they
        held other times.

        Parameters
        ----------
        directory : str or path-like
            A folder, which gets a file per variable, scale and quantile, with a band per step:
            ``prediction.tif``, ``component_00.tif``. Or a path that ends in ``.tif``, which names
            one file unless it holds ``{variable}`` or ``{time}``: ``"maps/{variable}_{time}.tif"``
            gives a file per variable and step, such as ``maps/cv_1998.tif``.
        variables : str or list of str, optional
            The variables to write. By default, all.
        cog : bool, default False
            Whether to write Cloud Optimized GeoTIFFs, which have overviews and take longer.
        progress : bool, optional
            As in `to_netcdf`.
        """
        from xcfstm.writers.geotiff.write import to_geotiff

        return to_geotiff(self._obj, directory, variables, cog, progress=progress)

    def to_zarr(self, path: str | PathLike[str], *, progress: bool | None = None) -> Path:
        """Write the maps to a Zarr store from all threads or workers at once, and return its path.

        Parameters
        ----------
        path : str or path-like
            The store's folder, which a cluster's workers must all see under this path. In an
            existing store, earlier maps are replaced and other groups stay.
        progress : bool, optional
            As in `to_netcdf`.
        """
        from xcfstm.writers.zarr import to_zarr

        return to_zarr(self._obj, path, progress=progress)

    def change(
        self, periods: int = 1, variable: str = "prediction", *, start: Any = None, end: Any = None
    ) -> xr.DataArray:
        """Return the lazy map of percentage change, 100 × (now / then − 1).

        If the formula logged the response, it is the change in the response, not in its log.

        Parameters
        ----------
        periods : int, default 1
            How many of the model's steps to look back. Times without that earlier map are NaN,
            as are cells whose earlier value is zero. The times may have any order, and gaps,
            of which it warns. If no two are that many steps apart, as in monthly means of days, it
            counts maps.
        variable : str, default "prediction"
            The map to compare. ``"prediction_draw"`` gives the change in each draw.
        start : date, str or number, optional
            A time to compare every time with, in place of `periods`.
        end : date, str or number, optional
            With `start`: give the one map of change up to this time, without a time dimension.
        """
        from xcfstm.analysis.change import change

        return change(self._obj, periods, variable, start=start, end=end)

    def zonal(
        self, polygons: gpd.GeoDataFrame | gpd.GeoSeries | None = None,
        variable: str = "prediction", *, base: Any = None, by: str | list[str] | None = None,
        total_per: str | None = None, weights: str | xr.DataArray | None = None,
        geometric: bool = False, progress: bool | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Average or sum a map by polygon and step, with intervals if the maps have draws.

        Cells count by their area on the ground inside the polygon, and missing ones are left out.
        The maps are read a block at a time, so their draws need not fit in memory.

        Parameters
        ----------
        polygons : geopandas.GeoDataFrame or geopandas.GeoSeries, optional
            Areas, in any CRS. They may overlap. By default the whole map, labelled 0.
        variable : str, default "prediction"
            The map to average.
        base : date, str, number or slice, optional
            A time. Adds the column ``index``, which is 100 at the step that contains it, or on
            average over a slice such as ``slice("2015", "2015")``. If the formula logged the
            response, the mean stays in log units and the index is that of the geometric mean.
        by : str or list of str, optional
            Columns of `polygons`. Those with the same values are merged, and labelled by them.
        total_per : {"km2", "ha", "m2", "cell"}, optional
            What the response is per. The table then holds its sum in place of its mean.
        weights : str or xarray.DataArray, optional
            What each cell holds, such as people or dwellings, on the maps' cells and perhaps
            their times. Cells then count by that in place of their area. A total is the sum of
            value times weight, so ``total_per="cell"`` gives the value of all dwellings.
        geometric : bool, default False
            Whether to take the geometric mean, in the response's own units even if the formula
            logged it. Every cell that counts must be above zero. The intervals are centred on it.
        progress : bool, optional
            As in `to_netcdf`.

        Returns
        -------
        pandas.DataFrame
            ``time``, the mean or total under the variable's name, and ``coverage``, the share of
            the polygon that has values. For ``prediction`` it adds the mean ``support``; with
            draws ``sd``, and ``lower`` and ``upper`` of a 95% interval; and with `base` too,
            ``index_lower`` and ``index_upper``. It is labelled as the polygons are, so
            ``polygons.join(table, on=by)`` works. `xcfstm.plot_zonal` draws it.
        """
        from xcfstm.analysis.zonal import zonal

        return zonal(
            self._obj, polygons, variable, base=base, by=by, total_per=total_per, weights=weights,
            geometric=geometric, progress=progress,
        )  # fmt: skip

    def at(self, points: gpd.GeoDataFrame | gpd.GeoSeries) -> xr.Dataset:
        """Return the lazy series of every map at some places, along a dimension ``point``.

        Parameters
        ----------
        points : geopandas.GeoDataFrame or geopandas.GeoSeries
            Places in any CRS. Each takes its cell's values; off the grid, NaN and a warning.

        Returns
        -------
        xarray.Dataset
            Labelled by the points' index, or by position if that has several levels, with the
            cells' centres as coordinates. The points' own times are not used.
        """
        from xcfstm.analysis.series import at

        return at(self._obj, points)

    def group_scales(self, thresholds: Sequence[float]) -> xr.Dataset:
        """Return the same maps with ``component`` summed into groups of scales, coarse first.

        Parameters
        ----------
        thresholds : list of float
            Bandwidths in metres. ``[10_000, 3_000]`` gives three groups: 10 km and above, with
            the common time effect; from 3 km up to 10 km; and below 3 km.

        Returns
        -------
        xarray.Dataset
            With the coordinates ``bandwidth_min`` and ``bandwidth_max``. A group without scales
            is zero.
        """
        from xcfstm.analysis.scales import group_scales

        return group_scales(self._obj, thresholds)

    def plot(
        self, variable: str = "prediction", time: Any = None, *,
        boundary: Any = None, points: Any = None, log: bool | None = None,
        cmap: str | Colormap | None = None, vmin: float | None = None, vmax: float | None = None,
        label: str | None = None, title: str | None = None, fade: bool = True,
        ncols: int | None = None, ax: Any = None,
    ) -> Figure:  # fmt: skip
        """Draw a few steps on one colour bar, computing no others, and return the figure.

        The axes are in the grid's coordinates, so more can be drawn on them.

        Parameters
        ----------
        variable : str, default "prediction"
            The variable of a Dataset to draw. Quantiles, thresholds, terms, scales and the first
            few draws get a row each.
        time : time, list of times or slice, optional
            Such as ``1995``, ``"1995-03"`` or ``[1993, 1998]``. By default six, well spread, or
            one for each of `ax`. A change map starts at its first step with values.
        boundary : geopandas.GeoDataFrame or geopandas.GeoSeries, optional
            Shapes to outline on every panel, in any CRS.
        points : geopandas.GeoDataFrame or geopandas.GeoSeries, optional
            Points to mark, in any CRS. If a GeoDataFrame has times, as the observations had them,
            each panel shows those of its step. ``points.geometry`` shows all on every panel.
        log : bool, optional
            Whether colours are on a log scale. By default they are for lognormal, Gamma and other
            skewed positive responses. In a change map it makes halving as strong as doubling,
            which is the default once changes pass 100%.
        cmap : str or matplotlib.colors.Colormap, optional
            The colours. Change and components have diverging ones, centred on zero.
        vmin, vmax : float, optional
            The ends of the colour bar. By default 0.5% of a map's cells may lie past each end,
            which is then pointed, and a log scale seldom spans more than a factor of 1,000.
        label : str, optional
            The colour bar's label. By default it names the variable, response and ``units``.
        title : str, optional
            A title over the panels.
        fade : bool, default True
            Whether to fade and hatch the cells whose ``support`` is below 0.5, with a key. That
            needs the Dataset: a single variable taken out of it has no support.
        ncols : int, optional
            The number of panels in a row.
        ax : matplotlib.axes.Axes or sequence of them, optional
            Axes to draw into, in reading order. Spare ones are hidden.
        """
        from xcfstm.plotting.maps import plot
        from xcfstm.plotting.options import PictureOptions

        options = PictureOptions.from_arguments(locals())
        return plot(self._obj, variable, time, options, ncols=ncols, ax=ax)

    def plot_components(
        self, time: Any = None, scales: int | Sequence[int] | None = None, *,
        shared: bool | None = None, boundary: Any = None, points: Any = None,
        cmap: str | Colormap | None = None, vmin: float | None = None, vmax: float | None = None,
        label: str | None = None, title: str | None = None, fade: bool = True,
        ncols: int | None = None, ax: Any = None,
    ) -> Figure:  # fmt: skip
        """Draw a row for each scale or group and a column for each step, and return the figure.

        Parameters
        ----------
        time : time, list of times or slice, optional
            As in `plot`. By default four steps. For a single one, the scales fill a grid.
        scales : int or list of int, optional
            Positions along ``scale``. By default up to six, from coarsest to finest, or twelve
            for a single step. The common time effect is among them only if all scales fit.
            A note in the figure says how many were left out.
        shared : bool, optional
            Whether all scales share one colour bar. By default only those of a single step do.
        boundary, points, cmap, vmin, vmax, label, title, fade, ncols, ax
            As in `plot`.
        """
        from xcfstm.plotting.maps import plot_components
        from xcfstm.plotting.options import PictureOptions

        options = PictureOptions.from_arguments(locals())
        return plot_components(self._obj, time, scales, options, shared=shared, ncols=ncols, ax=ax)

    def animate(
        self, path: str | PathLike[str], variable: str = "prediction", time: Any = None, *,
        fps: float | None = None, boundary: Any = None, points: Any = None, log: bool | None = None,
        cmap: str | Colormap | None = None, vmin: float | None = None, vmax: float | None = None,
        label: str | None = None, title: str | None = None, fade: bool = True,
        progress: bool | None = None,
    ) -> Path:  # fmt: skip
        """Write a looping GIF with a frame for each step, and return its path.

        Parameters
        ----------
        path : str or path-like
            The file, ending in ``.gif``. An earlier one is replaced only once the new one is whole.
        variable, time, boundary, points, log, cmap, vmin, vmax, label, title, fade
            As in `plot`. By default all steps are drawn, or 120 if there are more; 1,000 at most.
        fps : float, optional
            Frames a second, up to 50. By default the loop takes about ten seconds.
        progress : bool, optional
            As in `to_netcdf`.
        """
        from xcfstm.plotting.animation import animate
        from xcfstm.plotting.options import PictureOptions

        options = PictureOptions.from_arguments(locals())
        return animate(self._obj, path, variable, time, options, fps=fps, progress=progress)

    def explore(
        self, variable: str = "prediction", time: Any = None, *, points: Any = None,
        log: bool | None = None, cmap: str | Colormap | None = None, vmin: float | None = None,
        vmax: float | None = None, label: str | None = None, title: str | None = None,
        fade: bool = True, opacity: float = 0.8, tiles: Any = "OpenStreetMap",
        m: folium.Map | None = None,
    ) -> folium.Map:  # fmt: skip
        """Return a web map with a legend and a slider through time. Needs the extra ``explore``.

        The page holds the maps as images in Web Mercator. A browser fetches the rest.

        Parameters
        ----------
        variable, time, points, log, cmap, vmin, vmax, label, title, fade
            As in `plot`. By default all steps are shown, or 40 if there are more; 400 at most.
        opacity : float, default 0.8
            From 0, invisible, to 1, which hides the background.
        tiles : str, folium.TileLayer or None, default "OpenStreetMap"
            The background, as in ``folium.Map``. None gives none.
        m : folium.Map, optional
            A map to add to, in place of a new one.
        """
        from xcfstm.plotting.explore import explore
        from xcfstm.plotting.options import PictureOptions

        options = PictureOptions.from_arguments(locals())
        return explore(self._obj, variable, time, options, opacity=opacity, tiles=tiles, m=m)
