"""A direction that moves, from a table of times and vectors or of azimuths and elevations."""

import contextlib
from pathlib import Path

import numpy as np

from jaxrb.errors import InputError, naming_flags
from jaxrb.logs import read_log
from jaxrb.logs.sources import open_source
from jaxrb.logs.table import quoted
from jaxrb.simulation.controls import Sampled


def _columns(path: Path) -> list[str]:
    with contextlib.ExitStack() as scratch:
        names = [name for table in open_source(path, scratch, []) for name in table.names]
    if {"x", "y", "z"} <= {name.lower() for name in names}:
        return ["x", "y", "z"]
    angles = [n for word in ("azimuth", "elevation") for n in names if n.lower().startswith(word)]
    if len(angles := [name for name in angles if "rate" not in name.lower()]) != 2:
        raise InputError(
            f"{path.name} needs the columns t, x, y, z or t, azimuth_deg, elevation_deg. "
            f"It has {quoted(names)}."
        )
    return angles


def read_line_of_sight(path: Path) -> Sampled:
    """The directions in a table, joined by straight lines. One that needs a repair is refused."""
    with naming_flags(flags=False):
        signals = {"direction": _columns(path)}
        log = read_log(path, time="t", time_unit="s", signals=signals, sort=True)
    t, rows = log.signal("direction").t, log.signal("direction").values
    if repairs := [text for text in log.warnings if " in time, the longest" not in text]:
        raise InputError(f"{path.name} has a fault that needs correcting. {repairs[0]}")
    if np.isnan(rows).any() or t[0] > 0:
        raise InputError(f"{path.name} needs a number in every cell, and times that rise from 0 s.")
    if rows.shape[1] == 2:
        azimuth, elevation = rows.T
        if (highest := np.abs(elevation).max()) > 1.001 * np.pi:
            raise InputError(
                f"{path.name} has an elevation of {highest:.4g} rad. If its angles are in degrees, "
                "call the columns azimuth_deg and elevation_deg."
            )
        level = np.cos(elevation)
        rows = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], 1)
    return Sampled(t, rows, "linear")
