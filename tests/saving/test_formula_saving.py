import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm._errors import InputError
from xcfstm.formula.design import Design


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(1, 5, 100) for name in ("y", "a", "m²")}
    return pd.DataFrame(columns).assign(
        g=rng.choice(["住宅", "1", "<b>"], 100),
        k=rng.integers(0, 3, 100),
        day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 3, 100), "D"),
    )


def saved(design):
    return json.loads(json.dumps(design.to_dict(), allow_nan=False))


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "a + m²",
        "g * C(k) + C(day) + C(a > 3)",
        "C(g, Treatment('1')) + C(k, contr.poly) + C(a > 2, contr.sum())",
        "scale(a) + center(m²):g + standardize(k, ddof=1)",
        "poly(a, 3) + bs(scale(np.log(m²)), df=5, extrapolation='clip')",
        "cr(a, df=4, constraints='center') + cc(m², df=4)",
        "I(scale(a) * scale(m²)) + hashed(g, levels=50)",
        "np.where((a > 2) & (g != '1'), np.sin(2 * np.pi * a / 12), -1) + I(abs(a - 3) ** (1 / 3))",
        "I(a / 10**20) + np.maximum(m², 10**-20) + C(g + '!') + I(2 * poly(np.sin(a), 2))",
        "np.select([a < 2, a < 3], [0, a], 1) + C(np.where(a > 2, g, 'low'))",
        "np.interp(a, [1, 5], [0, 1]) + np.digitize(a, [2, 3]) + np.isin(g, ['1'])",
        "C(k, contr.custom([[1, 0], [0, 1], [-1, -1]]))",
        "np.clip(a, 2, None) + np.isin(k, [0, 2]) + exp10(m² / 5)",
    ],
)
def test_a_restored_design_gives_identical_values(frame, terms):
    design, response, matrix = Design.fit(f"np.log(y) ~ {terms}", frame)
    assert saved(design) == design.to_dict()
    restored = Design.from_dict(saved(design))
    assert restored == design
    assert_array_equal(restored.response(frame), response)
    with ThreadPoolExecutor(2) as threads:
        parts = list(
            threads.map(lambda i: restored.matrix(frame[i : i + 25], 25), range(0, 99, 25))
        )
    assert_array_equal(restored.matrix(frame, 100), design.matrix(frame, 100))
    assert_allclose(np.vstack(parts), matrix, rtol=1e-13, atol=1e-13)
    assert restored.to_dict() == design.to_dict()


def test_the_stored_form_keeps_its_meaning():
    def factor(name, code, inputs, **rest):
        usual = {"booleans": [], "states": [], "levels": None, "reduced": None}
        full = {"suffixes": [""], "picks": [0], "weights": None}
        return {"name": name, "code": code, "inputs": inputs, "full": full} | usual | rest

    stored = {
        "formula": "y ~ scale(a) * g",
        "kinds": {"y": "number", "a": "number", "g": "label"},
        "outcome": factor("y", "_c0", {"_c0": "y"}),
        "factors": [
            factor(
                "scale(a)",
                "scale(_c1)",
                {"_c1": "a"},
                states=[{"ddof": 1, "center": 3.0, "scale": 2.0}],
            ),
            factor(
                "g",
                "_c2",
                {"_c2": "g"},
                levels=["p", "q"],
                full={"suffixes": ["[p]", "[q]"], "picks": [0, 1], "weights": None},
                reduced={"suffixes": ["[T.q]"], "picks": [1], "weights": None},
            ),
        ],
        "blocks": [[], [[0, False]], [[1, True]], [[0, False], [1, True]]],
        "ranges": {"a": [1.0, 5.0]},
        "levels": {"g": ["p", "q"]},
    }
    design = Design.from_dict(stored)
    assert design.terms == ["Intercept", "scale(a)", "g[T.q]", "scale(a):g[T.q]"]
    matrix = design.matrix({"a": [1, 7], "g": ["p", "q"]}, 2)
    assert_array_equal(matrix, [[1, -1, 0, 0], [1, 2, 1, 2]])


def test_other_code_loads_only_when_trusted(frame):
    design, _, matrix = Design.fit("y ~ a.clip(2, 4)", frame)
    with pytest.raises(InputError, match=r"'a.clip\(2, 4\)'.*trusted=True"):
        Design.from_dict(saved(design))
    assert_array_equal(Design.from_dict(saved(design), trusted=True).matrix(frame, 100), matrix)


@pytest.mark.parametrize("where", ["outcome", "factor"])
@pytest.mark.parametrize(
    "code",
    [
        "open({path}, 'w')",
        "np.savetxt({path}, _c1)",
        "_c1.to_csv({path})",
        "np.log(_c1.to_csv({path}))",
        "scale(_c1, center=open({path}, 'w'))",
        "C(_c1, {{'a': open({path}, 'w')}})",
        "C(_c1, levels=[open({path}, 'w') for _ in [1]])",
        "I(open)({path}, 'w')",
        "(lambda: _c1)()",
        "f'{{_c1}}'",
        "_c1.__class__",
        "_c1[0]",
        "np.add.reduce(_c1)",
        "np.add(_c1, 1, _c1)",
        "np.exp(_c1, out=_c1)",
        "np.matmul(_c1, _c1)",
        "scale(_c1, _state={{}})",
        "scale(*[_c1])",
        "scale(_c1, **{{}})",
        "_stateful(0, 'lag', _c1)",
        "_c1 * 9**9**9",
        "_c1 * I(9) ** I(9) ** I(9)",
        "C(_c1, levels=[0] * 10**12)",
        "_c1 + 9**9**(8+(0<1))",
        "_c1 + 9**9**~-10",
        "_c1 + 9**abs(-9)**9",
        "_c1 + np.abs(10**30) ** np.abs(10**30)",
        "C(_c1, levels=I([0]) * 10**12)",
        "np.where(_c1 > 0, 'a', None) * 10**12",
        "np.multiply(np.select([_c1 > 0], ['a'], None), 10**12)",
        "'%999999999999d' % _c1",
        "poly(_c1, 1) + _c1",
        "np.add([[_c1]], [[[1]], [[2]]])",
    ],
)
def test_untrusted_code_is_refused_before_it_runs(frame, tmp_path, code, where):
    data = saved(Design.fit("y ~ np.log(a)", frame)[0])
    part = data["outcome"] if where == "outcome" else data["factors"][0]
    part["code"] = code.format(path=repr(str(tmp_path / "written")))
    part["states"] = [{}] * (code.count("scale(") + code.count("poly("))
    with pytest.raises(InputError, match="trusted=True"):
        Design.from_dict(data)
    assert not list(tmp_path.iterdir())


def test_a_column_of_text_cannot_be_repeated(frame):
    data = saved(Design.fit("y ~ C(g)", frame)[0])
    data["factors"][0]["code"] = "C(_c1 * 10**12)"
    with pytest.raises(InputError, match="trusted=True"):
        Design.from_dict(data)


def test_names_levels_and_state_are_never_run(frame, tmp_path):
    code = f"open({str(tmp_path / 'written')!r}, 'w')"
    design, _, matrix = Design.fit("y ~ scale(a)", frame)
    data = saved(design) | {"formula": f"y ~ {code}", "levels": {code: [code]}}
    data["factors"][0]["name"] = code
    data["factors"][0]["states"][0][code] = code
    assert_array_equal(Design.from_dict(data).matrix(frame, 100), matrix)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "change",
    [
        {"code": "np.log("},
        {"code": None},
        {"inputs": {"np": "a"}},
        {"inputs": {"_c1": "absent"}},
        {"full": None},
        {"full": {"suffixes": ["", ""], "picks": [0], "weights": None}},
        {"states": []},
        {"extra": 1},
    ],
)
def test_a_damaged_design_is_refused(frame, change):
    data = saved(Design.fit("y ~ scale(a)", frame)[0])
    data["factors"][0] |= change
    with pytest.raises(InputError, match="damaged"):
        Design.from_dict(data)


def test_a_transform_that_lost_its_state_does_not_learn_from_new_rows(frame):
    data = saved(Design.fit("y ~ scale(a)", frame)[0])
    del data["factors"][0]["states"][0]["center"]
    with pytest.raises(InputError, match="damaged"):
        Design.from_dict(data).matrix(frame, 100)
