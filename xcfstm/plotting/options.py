"""The arguments that all pictures of maps share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from xcfstm.plotting.colors import ColorOptions
from xcfstm.plotting.overlays import Shapes


@dataclass(frozen=True, kw_only=True)
class PictureOptions(ColorOptions):
    """The keywords of ``cfstm.plot``, of which the other pictures take some."""

    boundary: Shapes | None = None
    points: Shapes | None = None
    label: str | None = None  # Of the colour bar. None leaves it to the variable.
    title: str | None = None
    fade: bool = True

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> PictureOptions:
        """Take the options that are among a public method's ``locals()``."""
        return cls(**{each.name: arguments.get(each.name, each.default) for each in fields(cls)})
