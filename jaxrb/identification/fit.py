"""`fit_inertia`: from gyro logs to an inertia tensor with honest error bars."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import interpolate

from jaxrb._types import Progress
from jaxrb.errors import InputError, NoAnswerError
from jaxrb.identification import arguments
from jaxrb.identification.bodies import Quantity, assembly, divide, parameter, stack, without_rig
from jaxrb.identification.checks import doubts, fitted_readings
from jaxrb.identification.estimator import Estimate
from jaxrb.identification.log import Log
from jaxrb.identification.motion import Stretch
from jaxrb.identification.parameters import Belief
from jaxrb.identification.principal import Z95, in_words, square_root
from jaxrb.identification.result import Fit, Trace, Window
from jaxrb.identification.rig import Rig
from jaxrb.identification.session import Notes, Start, Wheels, estimate_agreeing, gather, weightless
from jaxrb.identification.spread import blind_directions, covariance_of
from jaxrb.identification.tensors import (
    clip_to_physical,
    entries,
    entry_gradient,
    shift_to_physical,
    tensor,
)
from jaxrb.identification.track import runs

__all__ = ["fit_inertia"]
_SHOWN = 5.0  # standard deviations from zero at which wheels or torques count as having acted


def _belief(start: Start, wheels: Wheels, rig: Rig | None, logs: int) -> Belief:
    if rig is not None:
        return rig._belief() + start.bodies(logs)
    by_wheels, by_torque = start.solutions[0, 6:]
    unit = (
        abs(by_wheels / by_torque) if by_torque and by_wheels and not wheels.known.any() else None
    )
    return start.sensor(wheels, unit) + start.bodies(logs)


def _moment(inertia: Quantity, name: str) -> Quantity:
    """The moment about a sensor axis, or a principal one."""
    axes = np.hstack([np.eye(3), np.linalg.eigh(tensor(inertia.value))[1]])
    axis = axes[:, arguments.MOMENT_NAMES.index(name)]
    gradient = entry_gradient(axis, axis)[None]
    return Quantity(gradient @ inertia.value, gradient @ inertia.jacobian)


def _inputs_acted(estimate: Estimate, blind: np.ndarray) -> bool:
    """Whether wheels or torques moved the body enough to show its size about some axis."""
    values, index = estimate.values, estimate.belief.index
    if not values["gain"][0]:
        return False
    both = stack(parameter(values, index, "gain"), parameter(values, index, "inertia"))
    covariance = covariance_of(estimate, both.jacobian, blind)
    shared = covariance[0, 1:] @ np.linalg.pinv(covariance[1:, 1:], 1e-12) @ covariance[0, 1:]
    return bool(values["gain"][0] ** 2 > _SHOWN**2 * (covariance[0, 0] - shared))


def _unknown_scale(logs: Sequence[Log], wheels: Wheels, acted: bool) -> str:
    if acted:
        cause = (
            "The wheels' own inertia is not known: give --wheel-inertia, or use a calibrated rig."
        )
    elif len(wheels.axes) or any(log.torque is not None for log in logs):
        cause = "The logged wheels or torques barely moved the body: drive them harder during the motion."
    else:
        cause = (
            "Bodies whose moments differ by one factor tumble alike. A logged torque, the speed of "
            "a wheel of known inertia, or one known moment (--known-moment) would give kg m²."
        )
    return f"The overall scale is unknown, so only ratios and axes are given. {cause}"


def _traces(estimate: Estimate, logs: Sequence[Log]) -> list[Trace]:
    data, fitted, traces = estimate.data, fitted_readings(estimate), []
    for window, stretch in enumerate(data.stretches):
        log, track, nodes = logs[stretch.log], stretch.track, fitted[data.window == window]
        pieces = []
        for first, last in runs(track.linked):
            t = track.t[first : last + 1]
            inside = slice(np.searchsorted(log.t, t[0]), np.searchsorted(log.t, t[-1], "right"))
            curve = interpolate.CubicSpline(t, nodes[first : last + 1])
            pieces.append((log.t[inside], log.omega[inside], curve(log.t[inside])))
        traces.append(Trace(*(np.concatenate(part) for part in zip(*pieces, strict=True))))
    return traces


def _details(estimate: Estimate, size: float, wheels_acted: bool) -> dict[str, Any]:
    """The other fitted terms, with `size` the reported unit of inertia in the fit's own."""
    values, data = estimate.values, estimate.data
    variances = np.exp(np.median(estimate.noise.noise.levels, axis=0))
    drag = values["drag"][0] * size
    details = {
        "gyro_bias": values["gyro_bias"] + values["bias_drift"][np.unique(data.log)].mean(0),
        "gyro_matrix": np.eye(3) + tensor(values["gyro_matrix"]),
        "gyro_noise": np.sqrt(variances[:3]),
        "torque_noise": np.sqrt(variances[-1]) * size,
        "viscous_drag": tensor(drag[:6]),
        "quadratic_drag": tensor(drag[6:12]),
        "quadratic_drag_by_axis": drag[12:],
    }
    if wheels_acted and len(values["wheel_axes"]):
        gain = values["gain"][0]
        details["wheel_inertia"] = values["wheel_inertia"] * abs(gain) * size
        details["wheel_axes"] = values["wheel_axes"] * np.sign(gain)
        details["wheel_delay"] = values["wheel_delay"][0]
    return {name: np.asarray(value).tolist() for name, value in details.items()}


def _body_on_rig(
    estimate: Estimate, blind: np.ndarray, rig: Rig, mass: float, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The body's six entries and mass centre, their covariance, and whether they are physical."""
    values, index = estimate.values, estimate.belief.index
    own = stack(parameter(values, index, "rig_inertia"), parameter(values, index, "rig_com"))
    value, jacobian = without_rig(assembly(values, index), own, rig.mass, mass)
    covariance = covariance_of(estimate, jacobian, blind)
    moments, axes = np.linalg.eigh(tensor(value[:6]))
    if moments[1] <= 0:
        raise NoAnswerError(
            "Nothing is left once the rig's own inertia is taken off. Check --mass, and that a "
            "body was bolted to the rig."
        )
    # The scatter between throws acts on each principal moment.
    changes = np.array([m * entries(np.outer(a, a)) for m, a in zip(moments, axes.T, strict=True)])
    covariance[:6, :6] += rig.scatter**2 / len(estimate.data.stretches) * changes.T @ changes
    factor = square_root(covariance)
    shift = shift_to_physical(value[None, :6], factor[None, :6])
    if not (physical := bool(np.linalg.norm(shift) < 4)):
        warnings.append(
            "No real body has the inertia that is left once the rig's is taken off. Check --mass, "
            "and that this is the rig that was calibrated."
        )
    value = value + factor @ shift
    return np.r_[clip_to_physical(value[:6]), value[6:]], covariance, physical


def fit_inertia(
    logs: Log | Sequence[Log] | Any,
    omega: Any = None,
    *,
    windows: Any = None,
    wheel_axes: Any = None,
    wheel_inertia: Any = None,
    known_moment: tuple[str, float] | None = None,
    rig: Rig | None = None,
    mass: float | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit one inertia tensor, about the mass centre and in sensor axes, to gyro logs.

    Free motion gives ratios and axes. A logged torque, a wheel of known inertia, a known moment or
    a rig gives kg m². No starting guess is needed.

    Args:
        logs: A `Log` or several, all of one body. With `omega`, an array of times [s].
        omega: Body rates [rad/s], one row for each time. For more signals, build a `Log`.
        windows: `(start, end)` pairs in the logs' own seconds, or a dict of such lists by log
            name. Where none are given, the usable motion is found.
        wheel_axes: Each wheel's spin axis. By default, the x, y or z in its column's name, or
            else x, y and z for three wheels.
        wheel_inertia: The wheels' spin inertia [kg m²]: one for all, or one each.
        known_moment: A name and a value [kg m²]. The name is "x", "y" or "z" for the moment about
            a sensor axis, or "min", "mid" or "max" for a principal moment.
        rig: The calibrated device that made the logs. The result is then the body without it.
        mass: Of the body alone [kg]. A rig needs it, and so do URDF and MJCF exports.
        progress: Called as `progress(stage, fraction_done)`.

    Raises:
        InputError: The arguments are unusable.
        NoAnswerError: The logs hold no usable motion.
    """
    logs = arguments.as_logs(logs, omega)
    mass = None if mass is None else arguments.positive(mass, "The mass")
    known = None if known_moment is None else arguments.as_known_moment(known_moment)
    if rig is not None:
        if mass is None:
            raise InputError("To take the rig's inertia off, give the body's own mass: --mass KG.")
        if any(given is not None for given in (wheel_axes, wheel_inertia, known)):
            raise InputError("The rig sets the wheels and the scale. Give neither beside it.")
        arguments.require_rig_signals(logs)
        wheel_axes, wheel_inertia = rig.parameters["wheel_axes"], rig.parameters["wheel_inertia"]
    wheels = arguments.as_wheels(logs, wheel_axes, wheel_inertia)

    notes = Notes.of(logs)
    warnings = notes.warnings
    stretches = gather(logs, arguments.windows_by_log(windows, logs), wheels, notes, progress)
    estimate = estimate_agreeing(
        stretches,
        logs,
        wheels,
        lambda s: _belief(s, wheels, rig, len(logs)),
        [],
        notes,
        progress,
    )
    stretches = list(estimate.data.stretches)
    values, index = estimate.values, estimate.belief.index
    ok, blind = doubts(estimate, logs, warnings), blind_directions(estimate)
    if not ok and windows is None:
        raise NoAnswerError(
            f"{logs[0].name}: found no free motion. Even the likeliest stretches are mostly driven "
            "by torques that are not logged. Toss the body with a tumble, or log those torques."
        )
    acted, gain = _inputs_acted(estimate, blind), values["gain"][0]
    measured = acted and (wheels.known.any() or estimate.data.track.torque.any())
    falls = any(weightless(stretch, logs) for stretch in stretches)
    if acted and gain < 0:
        warnings.append(
            "The wheels or torques act opposite to their stated axes, so their sign was reversed."
        )

    shape = parameter(values, index, "inertia")
    if rig is not None and mass is not None:
        if not (acted and falls):
            raise NoAnswerError(
                "With a rig, the body must be in free fall while the wheel changes speed. "
                + ("The accelerometer shows no free fall." if acted else "The wheel barely acted.")
            )
        size = 1 / abs(gain)
        value, covariance, physical = _body_on_rig(estimate, blind, rig, mass, warnings)
        ok &= physical
    else:
        unit = parameter(values, index, "gain") if measured else _moment(shape, "max")
        if known is not None:
            moment = _moment(shape, known[0])
            unit = Quantity(moment.value / known[1], moment.jacobian / known[1])
            if measured and abs(miss := abs(unit.value[0] / gain) - 1) > 0.05:
                warnings.append(
                    f"The wheels or torques give a moment {miss:+.0%} from the known one, which was used."
                )
        size = 1 / abs(unit.value[0])
        value, jacobian = stack(divide(shape, unit), parameter(values, index, "centre"))
        covariance = covariance_of(estimate, jacobian, blind)

    def named(chosen: Sequence[Stretch]) -> tuple[Window, ...]:
        return tuple(Window(logs[s.log].name, float(s.start), float(s.end)) for s in chosen)

    traces = _traces(estimate, logs)
    absolute = measured or known is not None
    fit = Fit(
        inertia=tensor(value[:6]),
        scale="absolute" if absolute else "relative",
        covariance=covariance[:6, :6],
        windows=named(stretches),
        dropped_windows=tuple(notes.dropped),
        residual_rms=float(
            np.sqrt(np.mean(np.vstack([t.measured - t.fitted for t in traces]) ** 2))
        ),
        mass=mass,
        com=value[6:] if falls else None,
        com_covariance=covariance[6:, 6:] if falls else None,
        details=_details(estimate, size, acted),
        traces=tuple(traces),
        logs=tuple(logs),
    )
    undetermined = in_words(fit._principal, estimate.readings[:, :3])
    if estimate.last_step > 1 and fit.determined:
        ok = False
        warnings.append("The fit did not settle. Give windows of clean free motion with --window.")
    if not absolute:
        undetermined.append(_unknown_scale(logs, wheels, acted))
    return dataclasses.replace(
        fit, ok=ok, undetermined=tuple(undetermined), warnings=tuple(warnings)
    )
