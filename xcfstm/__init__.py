"""Space-time maps from dated points, by coarse-to-fine spatiotemporal modelling."""

from importlib.metadata import version as _version

from xcfstm import accessor, datasets  # noqa: F401  (the first registers `.cfstm`)
from xcfstm._cross_validate import cross_validate
from xcfstm._errors import DataWarning, InputError
from xcfstm._fit import fit
from xcfstm.engine.temporal import Autoregressive, Seasonal, StateSpace, TemporalModel
from xcfstm.inputs.family import Family
from xcfstm.inputs.files import read_points
from xcfstm.inputs.make_grid import make_grid
from xcfstm.inputs.method import Method
from xcfstm.inputs.wide import from_wide
from xcfstm.model import Model, load
from xcfstm.outputs.cross_validation import CrossValidation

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
    "read_points",
]
