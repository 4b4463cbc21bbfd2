"""Whatever is wrong with a model's file, `load` raises InputError, in little memory."""

import contextlib
import io
import json
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_grids import full_grid, points_at

import xcfstm
from xcfstm import InputError
from xcfstm.saving import source

FIXTURES = Path(__file__).parents[1] / "compatibility" / "fixtures"
MODEL = FIXTURES / "model-1.xcfstm"
LAYER = "fitted.field.layers.0"
ODD_VALUES = [None, True, 0, -1, 1e-9, 1e300, 10**30, "text", [], {}, [[]], {"$float": "nan"}]
ARRAY_CHANGES = [
    lambda array: array[:-1],
    lambda array: array[:0],
    lambda array: array[::-1],
    lambda array: array[None],
    lambda array: np.concatenate([array, array]),
    lambda array: array.astype(np.int8),
    lambda array: array.astype(np.float16),
    lambda array: array.astype(str),
    lambda array: -array - 1,
    lambda array: array * 0,
    lambda array: array * np.nan,
    lambda array: array + 10**9,
]


class Editor:
    """The members of a model's file, to change and write again."""

    def __init__(self, path=MODEL):
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.document = json.loads(self.members.pop("model.json"))

    def change(self, keys, value):
        """Set a value. A function takes the array that is there, and returns another."""
        if isinstance(keys, str):
            keys = [int(key) if key.isdecimal() else key for key in keys.split(".")]
        parent = self.document
        for key in keys[:-1]:
            parent = parent[key]
        if callable(value):
            name = parent[keys[-1]]["$array"]
            content = io.BytesIO()
            np.save(content, value(np.load(io.BytesIO(self.members[name]))))
            self.members[name] = content.getvalue()
        else:
            parent[keys[-1]] = value
        return self

    def write(self, folder, compression=zipfile.ZIP_STORED):
        with zipfile.ZipFile(folder / "model", "w", compression) as archive:
            for name, content in ({"model.json": json.dumps(self.document)} | self.members).items():
                archive.writestr(name, content)
        return folder / "model"


def list_values(data, keys=()):
    """Yield the keys to every value in a document, and whether that is an array."""
    is_array = isinstance(data, dict) and "$array" in data
    if keys:
        yield keys, is_array
    if isinstance(data, dict | list) and not is_array:
        for key, entry in data.items() if isinstance(data, dict) else enumerate(data[:2]):
            yield from list_values(entry, (*keys, key))


@pytest.fixture(scope="module")
def points():
    rows = pd.read_csv(FIXTURES / "model-1.csv")
    return points_at(rows.x, rows.y, **rows[["time", "site", "height", "soil"]])


def use(model, points):
    """Reach the kernels, which would crash on a wrong index."""
    with warnings.catch_warnings(action="ignore"):
        model.summary()
        model.predict(points, [0.05])
        grid = full_grid(2, 2).drop_vars("time").isel(time=0, drop=True)
        grid.cfstm.predict(model, components=False).sd.compute(scheduler="synchronous")


def test_a_changed_value_is_refused_or_usable(tmp_path, points):
    model = xcfstm.load(MODEL)
    model.save(tmp_path / "newest")
    values = list(list_values(Editor(tmp_path / "newest").document))
    rng, n_refused = np.random.default_rng(0), 0
    for position in rng.choice(len(values), 100, replace=False):
        keys, is_array = values[position]
        changes = ARRAY_CHANGES if is_array else ODD_VALUES
        editor = Editor(tmp_path / "newest")
        with np.errstate(all="ignore"):
            editor.change(keys, changes[rng.integers(len(changes))])
        try:
            use(xcfstm.load(editor.write(tmp_path)), points)
        except InputError:
            n_refused += 1
    assert 60 < n_refused < 100


def test_a_changed_bit_is_refused_or_harmless(tmp_path, points):
    content, rng = MODEL.read_bytes(), np.random.default_rng(0)
    expected = xcfstm.load(MODEL).predict(points)
    directory = content.index(b"PK\x01\x02")  # No checksum covers the archive's own directory.
    positions = [*rng.integers(0, directory, 20), *rng.integers(directory, len(content), 40)]
    n_refused = 0
    for position in [*positions, *range(len(content) - 22, len(content))]:
        changed = bytearray(content)
        changed[position] ^= 1 << rng.integers(8)
        (tmp_path / "model").write_bytes(changed)
        try:
            assert xcfstm.load(tmp_path / "model").predict(points).equals(expected)
        except InputError:
            n_refused += 1
    assert n_refused > 40


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(tmp_path, kept):
    content = MODEL.read_bytes()
    (tmp_path / "model").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match="cut short"):
        xcfstm.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("keys", "value", "cause"),
    [
        ("version", 99, r"version 99.*Upgrade"),
        ("fitted.coefficients.estimate", lambda a: a[:1], r"terms.estimate, its shape"),
        ("fitted.coefficients.covariance", lambda a: -a, "variance is negative"),
        ("fitted.varying.0.term", 4, "term, it is out of range"),
        ("fitted.common.mean", lambda a: a[:-1], "its shape"),
        ("fitted.field.states.0.0", lambda a: a[:-1], "states and centres disagree"),
        ("fitted.field.states.0.0", lambda a: a[:, :-1], "states and steps disagree"),
        ("fitted.field.states.0.0", lambda a: a.astype(float), "its type is float64"),
        ("fitted.field.states.0.0", {"$array": "arrays/0.npy"}, "used twice"),
        ("fitted.sites.states.0.0", lambda a: a[:-1], "states and sites disagree"),
        ("fitted.field.steps", lambda a: a * 10**9, "out of range"),
        ("fitted.field.edges", lambda a: a + 1, "steps and chunks disagree"),
        ("fitted.site_rank", lambda a: a // 2, "misnumbered"),
        ("fitted.uncertainty.roughness.states", lambda a: a[:-1], "do not fit"),
        (f"{LAYER}.centres", None, "no centres"),
        (f"{LAYER}.centres.corner", lambda a: a + 1e6, "outside its index"),
        (f"{LAYER}.centres.kernel.bandwidth", 0, "out of range"),
        (f"{LAYER}.centres.kernel", {"$part": "blend"}, "no kernel"),
        ("encoder.axis.n_steps", 10**12, "steps are too many|time axis"),
        ("encoder.sites.xy", lambda a: a[:-1], "disagree"),
        ("report.scales", [], "other scales"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values_that_do_not_fit_together(tmp_path, keys, value, cause):
    with pytest.raises(InputError, match=cause):
        xcfstm.load(Editor().change(keys, value).write(tmp_path))


def make_header(shape):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


@pytest.mark.parametrize("kind", ["document", "nesting", "header", "zeros", "index", "bzip2"])
def test_a_small_file_cannot_take_much_memory(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(source, "_MEMORY_ALLOWANCE", 2**20)
    editor, compression = Editor(), zipfile.ZIP_DEFLATED
    if kind == "document":
        editor.members["model.json"] = "[" + "{}," * 2**21 + "{}]"
    elif kind == "nesting":
        editor.members["model.json"] = "[" * 10**5
    elif kind == "header":
        editor.members["arrays/0.npy"] = make_header((10**12,))
    elif kind == "zeros":
        editor.members["arrays/0.npy"] = make_header((2**21,)) + bytes(2**24)
    elif kind == "index":
        editor.change(f"{LAYER}.centres.kernel.bandwidth", 1e-3)
    else:
        compression = zipfile.ZIP_BZIP2
    path = editor.write(tmp_path, compression)
    xcfstm.load(MODEL)  # Imports take memory too.
    tracemalloc.start()
    with contextlib.ExitStack() as stack:
        stack.callback(tracemalloc.stop)
        with pytest.raises(InputError):
            xcfstm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2 * 2**20


def test_trust_allows_a_larger_file(tmp_path):
    path = Editor().change("notes", ["x" * 5 * 2**20]).write(tmp_path, zipfile.ZIP_DEFLATED)
    with pytest.raises(InputError, match=r"limit of 4 MiB.*trusted=True"):
        xcfstm.load(path)
    assert xcfstm.load(path, trusted=True).coefficients.equals(xcfstm.load(MODEL).coefficients)


def test_arrays_from_another_kind_of_machine(tmp_path, points):
    def swap(array):
        return np.asfortranarray(array.astype(array.dtype.newbyteorder()))

    editor = Editor()
    for keys, is_array in list_values(editor.document):
        if is_array:
            editor.change(keys, swap)
    swapped = xcfstm.load(editor.write(tmp_path))
    assert swapped.predict(points).equals(xcfstm.load(MODEL).predict(points))
