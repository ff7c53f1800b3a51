"""Angular momentum, kinetic energy and Euler's equations."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._arrays import broadcasting, cross, dot, matvec, six_entries, symmetric
from jaxrb._types import Scalar, Tensor, Vector
from jaxrb.inertia import inverse


@broadcasting
def angular_momentum(inertia: Tensor, omega: Vector, *, stored: Vector | None = None) -> Vector:
    """I ω [N m s] about the point of `inertia`, which is the mass centre or a fixed pivot.

    `stored` is the momentum of any wheels or gyros on board. All vectors are in the tensor's frame.
    """
    own = matvec(symmetric(*six_entries(inertia)), omega)
    return own if stored is None else own + stored


@broadcasting
def angular_momentum_about(
    inertia: Tensor, omega: Vector, mass: Scalar, com: Vector, velocity: Vector
) -> Vector:
    """Angular momentum [N m s] about any point, from which the mass centre lies at `com` [m].

    `inertia` is about the mass centre, which moves at `velocity` [m/s]. All share one frame.
    """
    return angular_momentum(inertia, omega) + mass * cross(com, velocity)


@broadcasting
def kinetic_energy(inertia: Tensor, omega: Vector) -> Scalar:
    """ωᵀ I ω / 2 [J].

    With `inertia` about a fixed pivot this is all the kinetic energy. With `inertia` about the mass
    centre it is the energy of rotation, to which translation adds m v² / 2.
    """
    return dot(omega, angular_momentum(inertia, omega)) / 2


@broadcasting
def angular_acceleration(
    inertia: Tensor, omega: Vector, torque: Vector | None = None, *, stored: Vector | None = None
) -> Vector:
    """ω' [rad/s²] from Euler's equation, I ω' = τ − ω × (I ω + h), in body axes.

    `inertia` and `torque` [N m] are both about the mass centre, or both about a fixed pivot.
    `stored` is the momentum h [N m s] of any wheels or gyros; their reaction −h' is part of τ.
    """
    gyroscopic = cross(angular_momentum(inertia, omega, stored=stored), omega)
    return matvec(inverse(inertia), gyroscopic if torque is None else torque + gyroscopic)


@broadcasting
def required_torque(
    inertia: Tensor, omega: Vector, omega_dot: Vector, *, stored: Vector | None = None
) -> Vector:
    """The torque [N m] that gives a motion: the inverse of `angular_acceleration`."""
    momentum = angular_momentum(inertia, omega, stored=stored)
    return angular_momentum(inertia, omega_dot) + cross(omega, momentum)


def _principal_gyroscopic(moments: Array, omega: Array) -> Array:
    """(I₂ − I₃) ω₂ ω₃ and its cyclic shifts, which vanish exactly where moments repeat."""
    (a, b, c), (x, y, z) = moments, omega
    return jnp.stack([(b - c) * y * z, (c - a) * z * x, (a - b) * x * y])


@broadcasting
def angular_acceleration_principal(
    moments: Vector, omega: Vector, torque: Vector | None = None
) -> Vector:
    """`angular_acceleration` in principal axes, given the three `moments` [kg m²] in any order."""
    gyroscopic = _principal_gyroscopic(moments, omega)
    return (gyroscopic if torque is None else torque + gyroscopic) / moments


@broadcasting
def required_torque_principal(moments: Vector, omega: Vector, omega_dot: Vector) -> Vector:
    """`required_torque` in principal axes, given the three `moments` [kg m²] in any order."""
    return moments * omega_dot - _principal_gyroscopic(moments, omega)


@broadcasting
def angular_acceleration_about(
    inertia: Tensor, omega: Vector, torque: Vector, mass: Scalar, com: Vector, acceleration: Vector
) -> Vector:
    """ω' [rad/s²] from Euler's equation about a body point P that accelerates.

    I ω' = τ − ω × I ω − c × m a, where `inertia` and `torque` are about P, the mass centre lies at
    `com` [m] from P, and P has the inertial `acceleration` [m/s²]. All are in body axes.
    """
    return angular_acceleration(inertia, omega, torque - cross(com, mass * acceleration))


@broadcasting
def required_torque_about(
    inertia: Tensor,
    omega: Vector,
    omega_dot: Vector,
    mass: Scalar,
    com: Vector,
    acceleration: Vector,
) -> Vector:
    """The torque [N m] about an accelerating body point: `angular_acceleration_about` inverted."""
    return required_torque(inertia, omega, omega_dot) + cross(com, mass * acceleration)


@broadcasting
def gravity_gradient(inertia: Tensor, position: Vector, mu: Scalar) -> Vector:
    """The torque [N m] about the mass centre from a planet of gravitational parameter `mu` [m³/s²].

    The body lies at `position` [m] from the planet. It and `inertia` are in body axes.
    """
    distance = jnp.sqrt(dot(position, position))
    up = position / distance
    return 3 * (mu / distance**2 / distance) * cross(up, angular_momentum(inertia, up))
