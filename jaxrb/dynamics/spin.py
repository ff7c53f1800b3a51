"""Steady spin: its stability about each principal axis, and the precession of a heavy top."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxrb._arrays import broadcasting, root
from jaxrb._types import Scalar, Vector
from jaxrb.dynamics.fixed_axis import STANDARD_GRAVITY
from jaxrb.inertia.principal_axes import repeats


class Stability(NamedTuple):
    """What a small disturbance does to a spin about each of the three principal axes."""

    stable: Bool[Array, "... 3"]
    growth_rate: Vector
    """The disturbance grows as exp(growth_rate · t) [1/s]. It is 0 for a stable axis."""
    wobble_frequency: Vector
    """The disturbance circles the axis at this rate [rad/s]. It is 0 for an unstable axis."""


class Precession(NamedTuple):
    """The two rates [rad/s] at which a top can precess steadily about the upward vertical."""

    slow: Scalar
    fast: Scalar


@broadcasting
def spin_stability(moments: Vector, rate: Scalar) -> Stability:
    """The stability of a free rigid spin at `rate` [rad/s] about the axis of each of `moments`.

    About either of two equal moments, a disturbance grows linearly: the spin is not stable, and
    both of its rates are 0. A body that loses energy is stable only about its largest moment.
    """
    after, before = jnp.roll(moments, -1), jnp.roll(moments, 1)
    same_after, same_before = (repeats(moments - other, moments) for other in (after, before))
    stiffness = (moments - after) / after * (moments - before) / before
    stiffness = jnp.where(same_after | same_before, 0, stiffness)
    stable = (stiffness > 0) | (same_after & same_before)
    return Stability(stable, jnp.abs(rate) * root(-stiffness), jnp.abs(rate) * root(stiffness))


@broadcasting
def fast_top_precession(
    axial: Scalar,
    mass: Scalar,
    distance: Scalar,
    axial_rate: Scalar,
    *,
    gravity: Scalar = STANDARD_GRAVITY,  # type: ignore[assignment]
) -> Scalar:
    """M g R / (I₃ ω₃) [rad/s], the limit of `steady_precession(...).slow` at fast spin."""
    return mass * gravity * distance / (axial * axial_rate)


@broadcasting
def steady_precession(
    transverse: Scalar,
    axial: Scalar,
    mass: Scalar,
    distance: Scalar,
    axial_rate: Scalar,
    tilt: Scalar,
    *,
    gravity: Scalar = STANDARD_GRAVITY,  # type: ignore[assignment]
) -> Precession:
    """The exact steady precession of a symmetric top, at `tilt` [rad] from the upward vertical.

    The `transverse` and `axial` moments [kg m²] are about the pivot, and the mass centre lies at
    `distance` [m] along the axis. `axial_rate` [rad/s] is ω₃, the spin plus the precession's share.
    Both rates are NaN where the top spins too slowly to hold the tilt.
    """
    momentum, weight = axial * axial_rate, mass * gravity * distance
    leaning = transverse * jnp.cos(tilt)
    spread = jnp.sqrt(momentum**2 - 4 * leaning * weight)
    larger = (momentum + jnp.where(momentum < 0, -spread, spread)) / 2
    return Precession(weight / larger, larger / leaning)
