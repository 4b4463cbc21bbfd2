"""Files with random damage: the compiled path equals the careful one, and errors are ours."""

import io
import random
import warnings
import zipfile

import geopandas as gpd
import pandas as pd
import pytest
from text_files import CLEAN, SAME

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points
from xcfstm.readers.sheets import compiled

N_MUTATIONS = 20
HOURLY = (
    "lon,lat,year,month,day,hour,count,share,note\n"
    '7.125,50,2021,1,5,0,12,1.234,"a, b"\n'
    "7.250,51,2021,1,5,13,-3,5.678,\n"
    "7.375,52,2021,11,23,24,0,1e-3,c\n"
)
OFFSETS = (
    "WKT;Datum;Zeit\nPOINT (7 50);30.10.2021;23:00+02:00\nPOINT (8 51);31.10.2021;4:00+01:00\n"
)
INSERTS = [
    *'",;\t \n\r.-+0e:/#<\0é\u00a0３',
    *('""', ' "', "\n\n", "NA", "inf", "1e999", "007", "9" * 20, "24:00", "2021-02-30", "Total"),
]


def mutate(text, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text))
        text = text[:start] + rng.choice(INSERTS) + text[start + rng.choice([0, 0, 1, 4]) :]
    return text


def mutate_bytes(data, rng):
    damaged = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        damaged[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(damaged[: rng.randrange(len(data))] if rng.random() < 0.1 else damaged)


def observe(read, content, **arguments):
    """The points or the error, and the warnings. Any other exception fails the test."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read(content, **arguments)
        except InputError as error:
            result = str(error)
    return result, [str(each.message) for each in caught if each.category is DataWarning]


def assert_paths_agree(read, content, monkeypatch):
    quick, quick_warnings = observe(read, content, crs=4326)
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "split_regular_rows", lambda *args, **kwargs: None)
        patch.setattr(compiled, "parse_plain_numbers", lambda *args, **kwargs: None)
        careful, careful_warnings = observe(read, content, crs=4326)
    assert quick_warnings == careful_warnings, content
    if isinstance(quick, str) or isinstance(careful, str):
        assert str(quick) == str(careful), content
    else:
        pd.testing.assert_frame_equal(quick, careful, check_exact=True, obj=repr(content))


def test_a_clean_file_takes_the_compiled_path():
    cells = compiled.split_regular_rows(HOURLY, ",", width=9, first_line=2)
    assert cells[8].to_dict() == {2: "a, b", 3: "", 4: "c"}
    assert compiled.parse_plain_numbers(cells[6], most_digits=15).tolist() == [12, -3, 0]
    assert compiled.parse_plain_numbers(cells[7], most_digits=15).tolist() == [1.234, 5.678, 0.001]


def test_the_paths_agree_on_every_form(read, monkeypatch):
    for content in SAME.values():
        assert_paths_agree(read, content, monkeypatch)


@pytest.mark.parametrize("text", [CLEAN, HOURLY, OFFSETS], ids=["clean", "hourly", "offsets"])
def test_the_paths_agree_on_damaged_text(read, monkeypatch, text):
    rng = random.Random(0)
    for _ in range(N_MUTATIONS):
        assert_paths_agree(read, mutate(text, rng), monkeypatch)


def mutate_member(data, rng):
    """Damage one file inside a ZIP archive, which itself stays sound."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(packed, "w") as target:
        chosen = rng.choice(source.namelist())
        for name in source.namelist():
            member = source.read(name)
            target.writestr(name, mutate_bytes(member, rng) if name == chosen else member)
    return packed.getvalue()


@pytest.mark.parametrize("suffix", [".csv.gz", ".xlsx", ".parquet", ".geojson", ".shp.zip"])
def test_damaged_bytes_raise_nothing_but_input_error(read, tmp_path, suffix):
    points = read(CLEAN).drop(columns="time").astype({"date": str})
    path = tmp_path / f"sound{suffix}"
    table = pd.DataFrame(points.drop(columns="geometry"))
    writers = {".csv.gz": table.to_csv, ".xlsx": table.to_excel, ".parquet": points.to_parquet}
    writers.get(suffix, points.to_file)(path)
    assert len(read_points(path)) == 2

    rng = random.Random(0)
    data = path.read_bytes()
    n_refused = 0
    for number in range(N_MUTATIONS):
        damage = mutate_member if zipfile.is_zipfile(path) and number % 4 else mutate_bytes
        result, _ = observe(read, damage(data, rng), name=f"damaged{suffix}")
        n_refused += not isinstance(result, gpd.GeoDataFrame)
    assert n_refused > 0
