import warnings

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from made_up_maps import bars_of, plot, rising_maps
from matplotlib import font_manager

from xcfstm import DataWarning

LABEL = "価格"


def write_font(path, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((100, 0))
    pen.lineTo((500, 800))
    pen.lineTo((900, 0))
    pen.closePath()
    triangle = pen.glyph()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "triangle"])
    font.setupCharacterMap(dict.fromkeys(map(ord, characters), "triangle"))
    font.setupGlyf({".notdef": triangle, "triangle": triangle})
    font.setupHorizontalMetrics({".notdef": (1000, 100), "triangle": (1000, 100)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)


def test_a_missing_font_is_named_and_is_used_once_installed(tmp_path, monkeypatch):
    installed = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    fonts = font_manager.fontManager.ttflist
    bundled = [font for font in fonts if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    with pytest.warns(DataWarning, match="No installed font.*fonts-noto-cjk"):
        plot(rising_maps(), time=1990, label=LABEL)

    write_font(tmp_path / "triangles.ttf", LABEL)
    installed.append(str(tmp_path / "triangles.ttf"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure = plot(rising_maps(), time=1990, label=LABEL)
        figure.canvas.draw()  # matplotlib warns of each glyph that it lacks.
    assert bars_of(figure)[0].yaxis.label.get_fontfamily() == ["sans-serif", "Triangles"]


def test_a_notebook_shows_each_picture_once():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    pytest.importorskip("ipykernel")
    setup = (
        "%matplotlib inline\nimport xarray as xr, xcfstm\n"
        "cells = xr.DataArray([[1, 2], [3, 4]], {'y': [0, 1], 'x': [0, 1]})"
    )
    pictures = {
        setup: 0,
        "cells.cfstm.plot()": 1,
        "figure = cells.cfstm.plot()": 1,
        "for _ in range(2): cells.cfstm.plot()": 2,
    }
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, pictures)))
    nbclient.NotebookClient(book, timeout=300).execute()
    shown = [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in book.cells]
    assert shown == list(pictures.values())
