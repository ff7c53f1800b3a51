"""Uniform solids, each with its mass centre at the origin (but for the cone) and its axis along z.

Masses are in kg and lengths in m. `MassProperties.placed` puts a solid anywhere else.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._arrays import broadcasting, diagonal
from jaxrb._types import Scalar, Vector
from jaxrb.inertia.parts import MassProperties, refuse_negative
from jaxrb.inertia.tensor import from_second_moment


def _solid(function: Callable[..., MassProperties]) -> Callable[..., MassProperties]:
    """`broadcasting`, after a check that no mass or length is negative."""
    mapped = broadcasting(function)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> MassProperties:
        refuse_negative(**inspect.signature(function).bind(*args, **kwargs).arguments)
        return mapped(*args, **kwargs)

    return checked


def _centred(mass: Array, mean_squares: Any) -> MassProperties:
    """The body whose mass has these means of x², y² and z², and no products."""
    inertia = from_second_moment(diagonal(mass * jnp.asarray(mean_squares, mass.dtype)))
    return MassProperties(mass, jnp.zeros(3, mass.dtype), inertia)


@_solid
def box(mass: Scalar, size: Vector) -> MassProperties:
    """A box with the full edge lengths `size` along x, y and z."""
    return _centred(mass, size**2 / 12)


@_solid
def ellipsoid(mass: Scalar, semi_axes: Vector) -> MassProperties:
    """A solid ellipsoid with these `semi_axes` along x, y and z."""
    return _centred(mass, semi_axes**2 / 5)


@_solid
def sphere(mass: Scalar, radius: Scalar) -> MassProperties:
    """A solid sphere."""
    return _centred(mass, radius**2 / 5)


@_solid
def shell(mass: Scalar, radius: Scalar, *, inner_radius: Scalar | None = None) -> MassProperties:
    """A spherical shell, which is thin unless it has an `inner_radius`."""
    if inner_radius is None:
        return _centred(mass, radius**2 / 3)
    a, b = radius, inner_radius  # (a⁵ − b⁵) / (a³ − b³), without the factor a − b.
    return _centred(mass, (a**2 + b**3 * (a + b) / (a**2 + a * b + b**2)) / 5)


@_solid
def cylinder(mass: Scalar, radius: Scalar, length: Scalar) -> MassProperties:
    """A solid cylinder."""
    return tube(mass, radius, length, inner_radius=0)


@_solid
def tube(
    mass: Scalar, radius: Scalar, length: Scalar, *, inner_radius: Scalar | None = None
) -> MassProperties:
    """An open tube (at length 0, a ring), whose wall is thin unless it has an `inner_radius`."""
    across = (radius**2 + (radius if inner_radius is None else inner_radius) ** 2) / 4
    return _centred(mass, [across, across, length**2 / 12])


@_solid
def cone(mass: Scalar, radius: Scalar, height: Scalar) -> MassProperties:
    """A solid cone, with the centre of its base at the origin and its tip at z = `height`."""
    across = 3 * radius**2 / 20
    return _centred(mass, [across, across, 3 * height**2 / 80]).placed([0, 0, height / 4])


@_solid
def rod(mass: Scalar, length: Scalar) -> MassProperties:
    """A thin rod."""
    return cylinder(mass, 0, length)


@_solid
def disc(mass: Scalar, radius: Scalar) -> MassProperties:
    """A thin disc."""
    return cylinder(mass, radius, 0)
