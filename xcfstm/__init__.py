"""Space-time maps from dated points, by coarse-to-fine spatiotemporal modelling."""

from importlib.metadata import version

from xcfstm._errors import DataWarning, InputError

__version__ = version("xcfstm")
__all__ = ["DataWarning", "InputError"]
