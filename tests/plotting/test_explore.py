import base64
import io
import json
import re
import sys

import geopandas as gpd
import matplotlib
import numpy as np
import pyproj
import pytest
from made_up_draws import with_support
from made_up_maps import YEARS, explore, rising_maps
from numpy.testing import assert_allclose
from PIL import Image

from xcfstm._errors import DataWarning, InputError

folium = pytest.importorskip("folium")


def read_arguments(page):
    arguments = re.search(r"\}\)\(map_\w+, image_overlay_\w+, (.*)\);", page)[1]
    return json.loads(f"[{arguments}]")


def read_page(web_map):
    """The overlay's bounds and the control's arguments, as a browser would get them."""
    page = web_map.get_root().render()
    bounds = re.search(r"L\.imageOverlay\(\s*\"[^\"]*\",\s*(\[\[.*?\]\])", page)[1]
    title, _, ticks, names, urls, *_ = read_arguments(page)
    images = [Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))) for url in urls]
    return json.loads(bounds), title, ticks, names, [np.array(i.convert("RGBA")) for i in images]


def pixels_at(image, bounds, lon, lat):
    """What Leaflet shows at places: it stretches the image between its corners in EPSG:3857."""
    to_web = pyproj.Transformer.from_crs(4326, 3857, always_xy=True)
    (south, west), (north, east) = bounds
    bottom, top, y = (to_web.transform(0 * v, v)[1] for v in (south, north, lat))
    column = (lon - west) % 360 / (east - west) * image.shape[1]
    row = (top - y) / (top - bottom) * image.shape[0]
    return image[row.astype(int), column.astype(int)]


GRIDS = {
    "state_plane": (2834, 490_000 + 1000.0 * np.arange(30), 220_000 - 1000.0 * np.arange(20)),
    "feet_south_up": (2263, 1e6 + 3000.0 * np.arange(15), 2e5 + 3000.0 * np.arange(20)),
    "tall_degrees": (4326, np.arange(-20.0, 30, 4), np.arange(70.0, 10, -4)),
    "degrees_to_360": (4326, np.arange(250.0, 270), np.arange(45.0, 35, -1)),
    "across_180": (4326, (np.arange(170.5, 190) + 180) % 360 - 180, np.arange(-10.0, -20, -1)),
    "fiji_projected": (3460, 1.8e6 + 3e4 * np.arange(20), 4.1e6 - 3e4 * np.arange(15)),
    "turned_polar": (3413, 1e6 + 1e5 * np.arange(12), 1e6 + 1e5 * np.arange(12)),
    "world": (4326, np.arange(10.0, 360, 20), np.arange(70.0, -80, -20)),
}


@pytest.mark.parametrize(("crs", "x", "y"), GRIDS.values(), ids=GRIDS)
def test_every_cell_shows_its_colour_at_its_place_on_earth(crs, x, y):
    maps = rising_maps(x=x, y=y, crs=crs)
    values = np.random.default_rng(0).uniform(size=(y.size, x.size))
    values[0, 0] = np.nan
    noise = maps.cv.isel(time=0).copy(data=values)
    web_map = explore(noise, vmin=0, vmax=1, cmap="gray", tiles=None)
    bounds, _, _, _, (image,) = read_page(web_map)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    shown = pixels_at(image, bounds, *to_degrees.transform(*np.meshgrid(x, y)))
    assert_allclose(np.where(shown[..., 3], shown[..., 0] / 255, np.nan), values, atol=0.01)


def test_steps_share_the_legend_and_only_they_are_computed():
    computed = []
    maps = rising_maps(computed=computed)
    bounds, title, ticks, names, images = read_page(explore(maps, time=[1991, 1999], tiles=None))
    assert (title, names, sorted(computed)) == ("Predicted price", ["1991", "1999"], [1, 9])
    shares, prices = zip(*((s, float(text.replace(",", ""))) for s, text in ticks), strict=True)
    to_degrees = pyproj.Transformer.from_crs(2834, 4326, always_xy=True)
    place = np.array(to_degrees.transform(505_000, 210_000))[:, None]
    for step, image in zip([1, 9], images, strict=True):
        price = float(maps.prediction.isel(time=step).sel(x=505_000, y=210_000))
        expected = matplotlib.colormaps["viridis"](np.interp(np.log(price), np.log(prices), shares))
        assert_allclose(pixels_at(image, bounds, *place)[0] / 255, expected, atol=0.02)


def test_users_text_stays_text():
    label = "</script><b>US$ & {{ 7 * 7 }} {% if %} `m²`"
    web_map = explore(rising_maps(), time=1990, label=label, title=label, tiles=None)
    assert read_page(web_map)[1] == label
    assert "<b>" not in web_map.get_root().render()


def test_maps_can_join_a_map_of_the_users():
    own = folium.Map(tiles=None)
    assert explore(rising_maps(), time=1990, m=own) is own
    assert read_page(own)[3] == ["1990"]


def test_a_grid_over_the_pole_is_shown_as_far_as_web_maps_go():
    around = 2e5 * np.arange(-10, 11)
    with pytest.warns(DataWarning, match="85°"):
        web_map = explore(rising_maps(x=around, y=around, crs=3413), time=1990, tiles=None)
    (_, west), (north, east) = read_page(web_map)[0]
    assert (west, east, north) == (-180, 180, 85.05)
    with pytest.raises(InputError, match="where web maps end"):
        explore(rising_maps(x=around / 20, y=around / 20, crs=3413), tiles=None)


def test_bad_requests_are_explained(monkeypatch):
    with pytest.raises(InputError, match="no CRS"):
        explore(rising_maps(crs=None), tiles=None)
    with pytest.raises(InputError, match=r"isel\(probability=0\)"):
        explore(rising_maps(), "prediction_quantile", tiles=None)
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(ImportError, match="pip install folium"):
        explore(rising_maps(), tiles=None)


def test_the_web_map_fades_and_shows_each_steps_points():
    maps = with_support(rising_maps())
    xy = gpd.points_from_xy([495_000, 510_000], [205_000] * 2)
    points = gpd.GeoDataFrame({"time": YEARS[[1, 0]]}, geometry=xy, crs=2834).to_crs(4326)
    faded = explore(maps, time=[1990, 1991], points=points, title="Prices", tiles=None)
    full = explore(maps, time=[1990, 1991], fade=False, tiles=None)
    title, key, locations, by_step = read_arguments(faded.get_root().render())[5:]
    assert (title, key, by_step) == ("Prices", "Extrapolated: support below 0.5", [[1], [0]])
    assert_allclose(locations, points.get_coordinates()[["y", "x"]], atol=1e-5)
    assert read_arguments(full.get_root().render())[5:] == ["", "", [], [[]]]

    lon, lat = points.get_coordinates().to_numpy().T
    across_hatch = lon + 0.0005 * np.arange(-2, 3)[:, None]
    shown, original = (
        np.median(pixels_at(images[0], bounds, across_hatch, lat), axis=0)[:, :3] / 255
        for bounds, *_, images in map(read_page, (faded, full))
    )
    assert_allclose(shown, [original[0], original[1] + 0.55 * (1 - original[1])], atol=0.02)
