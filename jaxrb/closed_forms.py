"""Exact solutions for a body that turns free of torque, in its principal axes.

The time `t` [s] counts from the start and is a batch axis like any other, so one body and an array
of times give a trajectory.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._arrays import broadcasting, dot, root
from jaxrb._types import Quaternion, Scalar, Vector
from jaxrb.dynamics import angular_acceleration_principal
from jaxrb.dynamics.elliptic import jacobi, quarter_period
from jaxrb.rotations import multiply, quaternion_from_rotvec, to_body

__all__ = [
    "FreePrecession",
    "Motion",
    "asymmetric_omega",
    "axisymmetric_motion",
    "axisymmetric_precession",
    "flip_period",
]


class FreePrecession(NamedTuple):
    """The two precession rates [rad/s] of a free axisymmetric body."""

    body: Scalar
    """The rate of ω about body z: with ω₃ for an oblate body, and against it for a prolate one."""
    space: Scalar
    """The rate of the symmetry axis about the angular momentum, |H| / It."""


class Motion(NamedTuple):
    """An attitude and a body rate [rad/s]."""

    quaternion: Quaternion
    omega: Vector


def _momentum_over_transverse(transverse: Array, axial: Array, omega: Array) -> Array:
    return omega.at[2].multiply(axial / transverse)


@broadcasting
def axisymmetric_precession(transverse: Scalar, axial: Scalar, omega: Vector) -> FreePrecession:
    """The precession of a body with the moments (`transverse`, `transverse`, `axial`) [kg m²]."""
    cone = _momentum_over_transverse(transverse, axial, omega)
    return FreePrecession((axial - transverse) / transverse * omega[2], root(dot(cone, cone)))


@broadcasting
def axisymmetric_motion(
    transverse: Scalar,
    axial: Scalar,
    omega: Vector,
    t: Scalar,
    *,
    quaternion: Quaternion | None = None,
) -> Motion:
    """An axisymmetric body's motion from `omega` and `quaternion` (by default the identity)."""
    body = axisymmetric_precession(transverse, axial, omega).body
    about_momentum = quaternion_from_rotvec(_momentum_over_transverse(transverse, axial, omega) * t)
    about_axis = quaternion_from_rotvec([0, 0, -body * t])
    turn = multiply(about_momentum, about_axis)
    return Motion(
        turn if quaternion is None else multiply(quaternion, turn), to_body(about_axis, omega)
    )


class _Polhode(NamedTuple):
    order: Array
    """The axes whose rates go as sn, cn and dn: the middle one, the far one and the one circled."""
    frequency: Array
    """The rate of the elliptic functions' argument, or 1 where that is 0."""
    complement: Array
    """1 − m, which is 0 on the separatrix."""
    circled: Array
    """dn² at the start."""
    steady: Array
    """Whether the frequency is 0."""


def _polhode(moments: Array, omega: Array) -> _Polhode:
    # With ωᵢ' = kᵢ ωⱼ ωₖ, the terms −kⱼ kₖ ωᵢ² differ from one another by constants of the motion.
    k = angular_acceleration_principal(moments, jnp.ones_like(omega))
    terms = -jnp.roll(k, 1) * jnp.roll(k, -1) * omega**2
    least, middle, largest = jnp.argsort(moments)
    about_least = terms[least] > terms[largest]
    order = jnp.where(
        about_least, jnp.stack([middle, largest, least]), jnp.stack([middle, least, largest])
    )
    between, far, circled = terms[order]
    steady = circled == between
    square = jnp.where(steady, 1, circled - between)
    return _Polhode(order, jnp.sqrt(square), (circled - far) / square, circled / square, steady)


@broadcasting
def asymmetric_omega(moments: Vector, omega: Vector, t: Scalar) -> Vector:
    """The body rate [rad/s] at time `t`, from `omega` at time 0, in Jacobi's elliptic functions.

    The principal `moments` [kg m²] may come in any order and may repeat. Any start is allowed, the
    separatrix included.
    """
    polhode = _polhode(moments, omega)
    slope = angular_acceleration_principal(moments, omega)
    sn, cn, dn = jacobi(polhode.frequency * t, polhode.complement)
    # The addition theorems bring in the start without its phase, its amplitudes or their signs.
    place = jnp.argsort(polhode.order)
    even, odd = (
        jnp.stack([cn * dn, cn, dn])[place],
        sn * jnp.stack([jnp.ones_like(sn), dn, cn])[place],
    )
    turning = (omega * even + slope / polhode.frequency * odd) / (cn**2 + polhode.circled * sn**2)
    # As the frequency nears 0 the parameter m has no limit, and a series gives the derivatives.
    rate = functools.partial(angular_acceleration_principal, moments)
    series = omega + t * (slope + t / 2 * jax.jvp(rate, (omega,), (slope,))[1])
    brief = jnp.abs(polhode.frequency * t) < jnp.finfo(t.dtype).eps ** (1 / 3)
    return jnp.where(polhode.steady | brief, series, turning)


@broadcasting
def flip_period(moments: Vector, omega: Vector) -> Scalar:
    """The time [s] from one reversal of the rate about the middle axis to the next.

    The body rate repeats after two flips. On the separatrix the time is infinite, as it is where
    the rate has no tendency to change.
    """
    polhode = _polhode(moments, omega)
    return 2 * quarter_period(polhode.complement) / polhode.frequency
