"""Principal moments and axes, with derivatives that stay finite where moments repeat."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrb._arrays import broadcasting, cross, dot, matmul, matvec
from jaxrb._types import Matrix, Scalar, Tensor, Vector

_REPEATED = 64  # Moments this many rounding errors apart, or fewer, count as one.


class Principal(NamedTuple):
    """Principal moments [kg m²], ascending, and their right-handed axes as columns."""

    moments: Vector
    axes: Matrix


class Shape(enum.IntEnum):
    """How the principal moments repeat."""

    SPHERICAL = 0
    PROLATE = 1
    OBLATE = 2
    ASYMMETRIC = 3


def repeats(gaps: Array, moments: Array) -> Array:
    """Which `gaps` between `moments` are no more than rounding."""
    return jnp.abs(gaps) <= _REPEATED * jnp.finfo(gaps.dtype).eps * jnp.max(jnp.abs(moments))


@jax.custom_jvp
def _eigen(tensor: Array) -> tuple[Array, Array]:
    moments, axes = jnp.linalg.eigh(tensor)
    first, _, last = (axis * jnp.sign(axis[jnp.argmax(jnp.abs(axis))]) for axis in axes.T)
    middle = axes[:, 1] * jnp.sign(dot(axes[:, 1], cross(last, first)))
    return moments, jnp.stack([first, middle, last], axis=1)


@_eigen.defjvp
def _eigen_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    moments, axes = _eigen(*primals)
    change = matmul(axes.T, matmul(tangents[0], axes))
    gaps = moments[None, :] - moments[:, None]
    repeated = repeats(gaps, moments)
    turn = jnp.where(repeated, 0, change / jnp.where(repeated, 1, gaps))
    group = repeated.astype(moments.dtype)
    mean = matvec(group, jnp.diagonal(change)) / jnp.sum(group, axis=1)
    return (moments, axes), (mean, matmul(axes, turn))


@broadcasting
def principal(inertia: Tensor) -> Principal:
    """Principal moments, ascending, and right-handed axes as columns in the frame of `inertia`.

    The first and last axes have their largest component positive. Where moments repeat, each gets
    their mean derivative and their axes do not turn within the plane that they span, so first
    derivatives are finite, and exact for whatever does not depend on the choice of those axes.
    """
    return Principal(*_eigen((inertia + inertia.T) / 2))


@broadcasting
def classify(inertia: Tensor, *, rtol: float = 1e-5) -> Int[Array, "..."]:
    """The `Shape` of a tensor, as an integer. Moments within `rtol` of the largest are equal.

    A prolate body (a pencil) has one small moment, and an oblate body (a coin) one large moment.
    """
    least, middle, largest = principal(inertia).moments

    def equal(low: Scalar, high: Scalar) -> Array:
        return high - low <= rtol * largest

    return jnp.select(
        [equal(least, largest), equal(middle, largest), equal(least, middle)],
        [int(Shape.SPHERICAL), int(Shape.PROLATE), int(Shape.OBLATE)],
        int(Shape.ASYMMETRIC),
    )
