"""Rotation about a fixed axis: rotors in bearings, and the compound pendulum."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb._arrays import broadcasting, cross
from jaxrb._types import Scalar, Tensor, Vector
from jaxrb.dynamics.elliptic import quarter_period
from jaxrb.dynamics.euler import required_torque
from jaxrb.kinematics import point_acceleration

STANDARD_GRAVITY = 9.80665


@broadcasting
def fixed_axis_torque(inertia: Tensor, rate: Scalar, acceleration: Scalar) -> Vector:
    """The torque [N m] on a body that turns about its z axis at `rate` ω, with `acceleration` ω'.

    The bearings supply the first two components, the couples I₁₃ ω' − I₂₃ ω² and I₂₃ ω' + I₁₃ ω².
    The third is the drive torque I₃₃ ω'. The torque and `inertia` are about the origin, a point on
    the axis, and in body axes.
    """
    return required_torque(inertia, [0, 0, rate], [0, 0, acceleration])


@broadcasting
def bearing_forces(
    inertia: Tensor,
    rate: Scalar,
    acceleration: Scalar,
    mass: Scalar,
    com: Vector,
    bearings: Float[Array, "... 2"],
    *,
    gravity: Vector | None = None,
) -> Float[Array, "... 2 3"]:
    """The force [N] that each of two bearings puts on the body of `fixed_axis_torque`.

    `bearings` are their two different z coordinates [m], and the first takes all the thrust.
    `inertia` is about the origin. It, the mass centre `com` [m], any `gravity` [m/s²] and the
    result are in body axes.
    """
    still = jnp.zeros_like(com)
    weight = still if gravity is None else mass * gravity
    motion = point_acceleration(com, still, still, [0, 0, rate], [0, 0, acceleration])
    force = mass * motion.total - weight
    couple = fixed_axis_torque(inertia, rate, acceleration) - cross(com, weight)
    moment = jnp.stack([couple[1], -couple[0]])  # The sum of z F over both bearings.
    second = jnp.pad((moment - bearings[0] * force[:2]) / (bearings[1] - bearings[0]), (0, 1))
    return jnp.stack([force - second, second])


@broadcasting
def pendulum_length(moment: Scalar, mass: Scalar, distance: Scalar) -> Scalar:
    """The length [m] of the simple pendulum that swings like a compound one.

    `moment` [kg m²] is about the hinge, and the mass centre lies at `distance` [m] from it.
    """
    return moment / (mass * distance)


@broadcasting
def pendulum_period(
    moment: Scalar,
    mass: Scalar,
    distance: Scalar,
    *,
    amplitude: Scalar | None = None,
    gravity: Scalar = STANDARD_GRAVITY,  # type: ignore[assignment]
) -> Scalar:
    """The period [s] of a compound pendulum: of small swings, or exactly at `amplitude` [rad]."""
    quarter = jnp.pi / 2 if amplitude is None else quarter_period(jnp.cos(amplitude / 2) ** 2)
    return 4 * quarter * jnp.sqrt(pendulum_length(moment, mass, distance) / gravity)


@broadcasting
def pendulum_reaction(
    moment: Scalar,
    mass: Scalar,
    distance: Scalar,
    angle: Scalar,
    rate: Scalar,
    *,
    gravity: Scalar = STANDARD_GRAVITY,  # type: ignore[assignment]
) -> Float[Array, "... 2"]:
    """The hinge's force [N] on a pendulum that swings freely through `angle` [rad] from hanging.

    The first component points from the mass centre to the hinge, and the second the way that
    `angle` grows.
    """
    along = distance * rate**2 + gravity * jnp.cos(angle)
    across = gravity * jnp.sin(angle) * (1 - distance / pendulum_length(moment, mass, distance))
    return mass * jnp.stack([along, across])
