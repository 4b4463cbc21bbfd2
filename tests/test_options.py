import inspect
from dataclasses import fields

import pytest

import xcfstm
from xcfstm._options import FitOptions
from xcfstm.accessor import Accessor


@pytest.mark.parametrize("function", [xcfstm.fit, xcfstm.cross_validate, Accessor.fit])
def test_every_fit_takes_every_option_with_the_same_default(function):
    parameters = inspect.signature(function).parameters
    for option in fields(FitOptions):
        assert parameters[option.name].default == option.default
        assert parameters[option.name].kind is inspect.Parameter.KEYWORD_ONLY


def test_fit_has_no_option_that_the_others_would_lose():
    own = {"observations", "formula", "progress"}
    names = set(inspect.signature(xcfstm.fit).parameters) - own
    assert names == {option.name for option in fields(FitOptions)}


@pytest.mark.parametrize("kind", [xcfstm.Model, xcfstm.CrossValidation])
def test_a_notebook_can_show_the_source(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)
