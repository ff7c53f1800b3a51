"""Rates of attitudes, and motion seen from a moving frame.

`omega` [rad/s] is the rate of the body B relative to the inertial frame N, in body axes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._arrays import broadcasting, cross, dot, matmul, matvec, skew
from jaxrb._types import Matrix, Quaternion, Vector
from jaxrb.rotations import conjugate, elementary_dcm, multiply
from jaxrb.rotations.euler import sequence_axes

__all__ = [
    "Acceleration",
    "dcm_rate",
    "euler_rates_from_omega",
    "mrp_rate",
    "omega_from_dcm_rate",
    "omega_from_euler_rates",
    "omega_from_quaternion_rate",
    "point_acceleration",
    "point_velocity",
    "quaternion_rate",
    "transport",
]


@broadcasting
def quaternion_rate(quaternion: Quaternion, omega: Vector) -> Quaternion:
    """q' = q ⊗ (0, ω) / 2."""
    w, u, half = quaternion[0], quaternion[1:], 0.5 * omega
    return jnp.concatenate([-dot(u, half)[None], w * half + cross(u, half)])


@broadcasting
def omega_from_quaternion_rate(quaternion: Quaternion, rate: Quaternion) -> Vector:
    """The body rate, from a quaternion of any norm and its time derivative."""
    return 2 * multiply(conjugate(quaternion), rate)[1:] / dot(quaternion, quaternion)


@broadcasting
def dcm_rate(dcm: Matrix, omega: Vector) -> Matrix:
    """The time derivative of `dcm_BN`, which is −[ω×] `dcm_BN`."""
    return -matmul(skew(omega), dcm)


@broadcasting
def omega_from_dcm_rate(dcm: Matrix, rate: Matrix) -> Vector:
    """The body rate, from `dcm_BN` and its time derivative."""
    spin = matmul(dcm, rate.T)
    axial = spin - spin.T
    return jnp.stack([axial[2, 1], axial[0, 2], axial[1, 0]]) / 2


@broadcasting
def mrp_rate(mrp: Vector, omega: Vector) -> Vector:
    """The time derivative of modified Rodrigues parameters."""
    return ((1 - dot(mrp, mrp)) * omega + 2 * cross(mrp, omega) + 2 * dot(mrp, omega) * mrp) / 4


def _euler_axes(angles: Array, sequence: str) -> tuple[Array, Array, Array]:
    """The axes of the three turns, in body components."""
    i, j, k = sequence_axes(sequence)
    second, third = elementary_dcm(angles[1], j + 1), elementary_dcm(angles[2], k + 1)
    return matvec(third, second[:, i]), third[:, j], third[:, k]


@broadcasting
def omega_from_euler_rates(angles: Vector, rates: Vector, sequence: str) -> Vector:
    """The body rate, from Euler `angles` [rad] and their `rates` [rad/s]."""
    return matvec(jnp.stack(_euler_axes(angles, sequence), axis=1), rates)


@broadcasting
def euler_rates_from_omega(angles: Vector, omega: Vector, sequence: str) -> Vector:
    """The rates [rad/s] of Euler `angles` [rad].

    The first and third grow without bound towards gimbal lock, and are never clipped. At lock they
    do not exist, and come out huge or not finite: see `rotations.gimbal_lock_margin`.
    """
    first, second, third = _euler_axes(angles, sequence)
    normal = cross(second, third)
    first_rate = dot(normal, omega) / dot(normal, first)
    return jnp.stack([first_rate, dot(second, omega), dot(third, omega - first_rate * first)])


@broadcasting
def transport(vector: Vector, rate: Vector, omega: Vector) -> Vector:
    """The inertial rate of a `vector` that changes at `rate` in a frame turning at `omega`.

    This is the transport theorem. All four vectors share one set of axes.
    """
    return rate + cross(omega, vector)


@broadcasting
def point_velocity(
    position: Vector, velocity: Vector, omega: Vector, *, origin_velocity: Vector | None = None
) -> Vector:
    """The inertial velocity [m/s] of a point with this `position` and `velocity` in a moving frame.

    The frame turns at `omega`, and its origin is at rest unless `origin_velocity` is given. All
    vectors share one set of axes.
    """
    about_origin = transport(position, velocity, omega)
    return about_origin if origin_velocity is None else about_origin + origin_velocity


class Acceleration(NamedTuple):
    """The five terms [m/s²] of a point's inertial acceleration."""

    origin: Vector
    relative: Vector
    coriolis: Vector
    """2 ω × v"""
    centripetal: Vector
    """ω × (ω × r)"""
    angular: Vector
    """ω' × r"""

    @property
    def total(self) -> Vector:
        return self.origin + self.relative + self.coriolis + self.centripetal + self.angular


@broadcasting
def point_acceleration(
    position: Vector,
    velocity: Vector,
    acceleration: Vector,
    omega: Vector,
    omega_dot: Vector,
    *,
    origin_acceleration: Vector | None = None,
) -> Acceleration:
    """The inertial acceleration, term by term, of a point whose motion is seen in a moving frame.

    The frame turns at `omega`, which changes at `omega_dot` [rad/s²]. All vectors share one set of
    axes. The fictitious forces in the frame are the mass times minus these terms.
    """
    return Acceleration(
        origin=jnp.zeros_like(position) if origin_acceleration is None else origin_acceleration,
        relative=acceleration,
        coriolis=2 * cross(omega, velocity),
        centripetal=cross(omega, cross(omega, position)),
        angular=cross(omega_dot, position),
    )
