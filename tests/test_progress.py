import sys
from types import SimpleNamespace

import pytest

from xcfstm import _progress


def shown(capsys, progress, total=4):
    with _progress.progress_bar("Working", total, progress) as bar:
        bar.update(2)
    return "Working" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["pipe", "terminal", "notebook"])
@pytest.mark.parametrize("progress", [None, True, False])
def test_where_long_work_shows_a_bar(capsys, monkeypatch, place, progress):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(_progress, "find_spec", lambda name: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        shell = SimpleNamespace(kernel=object())
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert shown(capsys, progress) == (place != "pipe" if progress is None else progress)


def test_short_work_shows_a_bar_only_if_asked(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 1000)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not shown(capsys, None)
    assert shown(capsys, True, total=None)
