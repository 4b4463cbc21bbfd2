"""Space-time maps from dated points, by coarse-to-fine spatiotemporal modelling."""

import importlib as _importlib
import typing as _typing
from importlib.metadata import version as _version

import rioxarray as _rioxarray  # noqa: F401  (registers `.rio`, which maps and grids use)

from xcfstm import accessor  # noqa: F401  (registers `.cfstm`)
from xcfstm._errors import DataWarning, InputError

if _typing.TYPE_CHECKING:
    from xcfstm import datasets
    from xcfstm._fit import fit
    from xcfstm._options import Family, Method
    from xcfstm.engine.time.temporal import Autoregressive, Seasonal, StateSpace, TemporalModel
    from xcfstm.grids.build import make_grid
    from xcfstm.model import Model, load
    from xcfstm.plotting.explanation import plot_explanation
    from xcfstm.plotting.zonal import plot_zonal
    from xcfstm.readers.files import read_points
    from xcfstm.readers.wide import from_wide
    from xcfstm.validation.refit import cross_validate
    from xcfstm.validation.result import CrossValidation

__version__ = _version("xcfstm")
__all__ = [
    "Autoregressive",
    "CrossValidation",
    "DataWarning",
    "Family",
    "InputError",
    "Method",
    "Model",
    "Seasonal",
    "StateSpace",
    "TemporalModel",
    "cross_validate",
    "datasets",
    "fit",
    "from_wide",
    "load",
    "make_grid",
    "plot_explanation",
    "plot_zonal",
    "read_points",
]

# Each name is imported on first use, as numba and SciPy take longer to load than all the rest.
_MODULE_OF = {
    "Autoregressive": "xcfstm.engine.time.temporal",
    "CrossValidation": "xcfstm.validation.result",
    "Family": "xcfstm._options",
    "Method": "xcfstm._options",
    "Model": "xcfstm.model",
    "Seasonal": "xcfstm.engine.time.temporal",
    "StateSpace": "xcfstm.engine.time.temporal",
    "TemporalModel": "xcfstm.engine.time.temporal",
    "cross_validate": "xcfstm.validation.refit",
    "fit": "xcfstm._fit",
    "from_wide": "xcfstm.readers.wide",
    "load": "xcfstm.model",
    "make_grid": "xcfstm.grids.build",
    "plot_explanation": "xcfstm.plotting.explanation",
    "plot_zonal": "xcfstm.plotting.zonal",
    "read_points": "xcfstm.readers.files",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module("xcfstm.datasets")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'xcfstm' has no attribute {name!r}")
    return getattr(_importlib.import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
