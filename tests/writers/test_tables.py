import csv
import io

import pandas as pd

from xcfstm.writers.tables import format_csv


def test_no_name_is_a_formula_and_numbers_stay_numbers():
    names = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "a\r=1", "-5", "Stoke-on-Trent"]
    index = pd.MultiIndex.from_arrays([names, pd.Categorical(names)], names=["=a", "b"])
    table = pd.DataFrame({"@c": -1.5e-9, "term": names}, index)
    header, *rows = csv.reader(io.StringIO(format_csv(table), newline=""))
    assert header == ["'=a", "b", "'@c", "term"]
    expected = [*(f"'{name}" for name in names[:5]), "a\n=1", *names[6:]]
    assert rows == [[name, name, "-1.5e-09", name] for name in expected]
