"""A model's parts as JSON and arrays. docs/formats.md describes them, and is a promise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xcfstm.engine.bridge import Bridge, History
from xcfstm.engine.centres import Centres, Kernel
from xcfstm.engine.families import FAMILIES, Distribution
from xcfstm.engine.field import Field, Layer
from xcfstm.engine.fitted import Fitted, Series
from xcfstm.engine.local_sums import Blend
from xcfstm.engine.report import HeldOut, Report, ScaleReport
from xcfstm.engine.sandwich import Coefficients
from xcfstm.engine.scales import Knots
from xcfstm.engine.smoothing import Dynamics
from xcfstm.engine.uncertainty import Roughness, Uncertainty

# The members are spelled out, so that a change to a class cannot change the format unnoticed.
PARTS: dict[str, tuple[type, str]] = {
    "fitted": (
        Fitted,
        "family coefficients common varying field field_past sites sites_past site_rank "
        "link_unit uncertainty",
    ),
    "family": (Distribution, "name link shape shape_given growth"),
    "coefficients": (Coefficients, "estimate covariance freedom"),
    "series": (Series, "term centre mean variance past"),
    "field": (Field, "layers states steps edges"),
    "layer": (Layer, "centres stride mix prior edge share"),
    "centres": (Centres, "xy kernel corner"),
    "kernel": (Kernel, "bandwidth gaussian cut"),
    "blend": (Blend, "gain fade by_precision"),
    "bridge": (Bridge, "dynamics nugget period distance scale inner_scale"),
    "dynamics": (Dynamics, "transition noise reading initial level"),
    "uncertainty": (
        Uncertainty,
        "far power dispersion average slope_share step_ratio roughness site_scale "
        "site_slope_share site_dispersion",
    ),
    "roughness": (Roughness, "layer states"),
    "report": (
        Report,
        "n_rows n_sites temporal user_written scales tried exhausted rho process_sd noise_sd "
        "held_out glm_estimate glm_dispersion separated wild suspect",
    ),
    "scale": (ScaleReport, "bandwidth n_centres parameters loss_gained variance dynamics"),
    "held_out": (HeldOut, "xy step observed weight mean variance glm_mean glm_variance"),
}
_BUILDERS: dict[str, Callable[..., Any]] = {
    "family": lambda name, **members: FAMILIES[name](**members),
    "centres": Centres.filed,
}


def to_json(value: Any, store: Callable[[np.ndarray], str]) -> Any:
    """Plain data for `value`. `store` takes each array, and gives its name."""
    if isinstance(value, History):
        value = value.bridge
    for part, (kind, members) in PARTS.items():
        if isinstance(value, kind):
            own = {name: to_json(getattr(value, name), store) for name in members.split()}
            return {"$part": part, **own}
    if isinstance(value, np.ndarray):
        return {"$array": store(value)}
    if isinstance(value, dict):
        entries = {key: to_json(entry, store) for key, entry in value.items()}
        # A user's own names must not pass for our markers.
        return {"$dict": entries} if any(key.startswith("$") for key in value) else entries
    if isinstance(value, list | tuple):
        return [to_json(entry, store) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return (
        {"$float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def from_json(data: Any, read: Callable[[str], np.ndarray]) -> Any:
    if isinstance(data, list):
        return [from_json(entry, read) for entry in data]
    if not isinstance(data, dict):
        return data
    if "$array" in data:
        return read(data["$array"])
    if "$float" in data:
        return float(data["$float"])
    if "$part" in data:
        kind, members = PARTS[data["$part"]]
        own = {name: from_json(data[name], read) for name in members.split()}
        return _BUILDERS.get(data["$part"], kind)(**own)
    return {key: from_json(entry, read) for key, entry in data.get("$dict", data).items()}


def check_shapes(fitted: Fitted) -> None:
    """Kernels check no bounds, so a file's arrays must fit together before any meets them."""
    n_sites, expected = len(fitted.site_rank), []
    for field in (fitted.field, fitted.sites):
        steps, edges = field.steps, field.edges
        rising = np.all(np.diff(steps) > 0) and np.all(np.diff(edges) > 0)
        if not rising or (edges[0], edges[-1], len(edges)) != (
            0,
            len(steps),
            len(field.states) + 1,
        ):
            raise ValueError("its steps and chunks disagree")
        for chunk, states in enumerate(field.states):
            for layer, state in zip(field.layers, states, strict=True):
                n_knots = Knots(steps, edges, layer.stride).within(chunk)[-1] + 1
                expected.append((state, len(layer.centres) if layer.centres else n_sites, n_knots))
    if (roughness := fitted.uncertainty.roughness) is not None:
        expected.append((roughness.states, len(roughness.layer.centres or ()), 1))
    if any(state.shape != (*shape, 2) or state.dtype != np.float32 for state, *shape in expected):
        raise ValueError("its states and centres disagree")
    if not np.array_equal(np.sort(fitted.site_rank), np.arange(n_sites)):
        raise ValueError("its sites are misnumbered")
