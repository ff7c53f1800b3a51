"""A gyro log in memory, in SI units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Samples of one recording, as float64 NumPy arrays in sensor axes.

    Attributes:
        t: Strictly increasing times [s], as the log counts them. Windows refer to these.
        omega: Body rates [rad/s].
        accel: Specific force [m/s²], if it was recorded.
        torque: External torque on the body [N m], if it was recorded.
        wheel_speeds: Speed of each wheel relative to the body [rad/s], if it was recorded.
        breaks: Times [s] at which the recording paused although `t` runs on. No motion is
            continued across one.
        epoch: Seconds that were taken off stamps counted from a distant epoch; otherwise 0.
        name: What to call the log in messages and reports.
        columns: For each signal, the source columns and the unit that they were read in.
        warnings: What was repaired or looks doubtful.
    """

    t: Float[np.ndarray, " n"]
    omega: Float[np.ndarray, "n 3"]
    _: dataclasses.KW_ONLY
    accel: Float[np.ndarray, "n 3"] | None = None
    torque: Float[np.ndarray, "n 3"] | None = None
    wheel_speeds: Float[np.ndarray, "n wheels"] | None = None
    breaks: tuple[float, ...] = ()
    epoch: float = 0.0
    name: str = "log"
    columns: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for signal in ("t", "omega", "accel", "torque", "wheel_speeds"):
            if getattr(self, signal) is not None:
                object.__setattr__(self, signal, self._checked(signal))
        backwards = np.flatnonzero(np.diff(self.t) <= 0)
        if backwards.size:
            i = backwards[0]
            raise InputError(
                f"{self.name}: time does not advance from sample {i} ({self.t[i]:.9g} s) to the "
                f"next ({self.t[i + 1]:.9g} s). Sort the samples, or split the log there."
            )

    def _checked(self, signal: str) -> np.ndarray:
        values = np.asarray(getattr(self, signal), dtype=np.float64)
        if signal == "wheel_speeds" and values.ndim == 1:
            values = values[:, None]
        n = np.size(self.t)
        shape = {"t": (n,), "wheel_speeds": (n, *values.shape[-1:])}.get(signal, (n, 3))
        if values.shape != shape:
            raise InputError(
                f"{self.name}: {signal} has shape {values.shape}, but needs {shape}: "
                "one row for each time."
            )
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"{self.name}: {signal} is NaN or infinite at sample {row}. Drop those samples, "
                "or pass the data through read_log, which does so and reports it."
            )
        return values

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the last."""
        return float(self.t[-1] - self.t[0]) if self.t.size else 0.0

    def __repr__(self) -> str:
        return f"Log({self.name!r}, {self.t.size} samples over {self.duration:.6g} s)"
