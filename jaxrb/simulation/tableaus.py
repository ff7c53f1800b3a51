"""Explicit Runge-Kutta steps, shared by simulation, fitting and optimisation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.integrate import DOP853 as _PublishedDop853

Rate = Callable[[Any, Array], Array]


class Tableau(NamedTuple):
    """A Butcher tableau in Python floats, so that its zeros cost nothing."""

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    c: tuple[float, ...]
    order: int


RK4 = Tableau(
    a=((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)),
    b=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    c=(0.0, 0.5, 0.5, 1.0),
    order=4,
)

DOP853 = Tableau(
    a=tuple(tuple(row[:i].tolist()) for i, row in enumerate(_PublishedDop853.A)),
    b=tuple(_PublishedDop853.B.tolist()),
    c=tuple(_PublishedDop853.C.tolist()),
    order=8,
)
# The embedded error estimates of orders 5 and 3. Neither uses the slope at the step's end.
DOP853_ERROR5 = tuple(_PublishedDop853.E5[:-1].tolist())
DOP853_ERROR3 = tuple(_PublishedDop853.E3[:-1].tolist())


def combine(weights: Sequence[float], slopes: Sequence[Array]) -> Array:
    """The weighted sum of `slopes`, skipping zero weights."""
    first, *rest = [w * k for w, k in zip(weights, slopes, strict=True) if w]
    return sum(rest, first)


def stage_slopes(tableau: Tableau, rate: Rate, t: Any, y: Array, h: Any) -> list[Array]:
    """The slope `rate(t, y)` at each stage of one step of length `h`."""
    slopes = [rate(t, y)]
    for a, c in zip(tableau.a[1:], tableau.c[1:], strict=True):
        slopes.append(rate(t + c * h, y + h * combine(a, slopes)))
    return slopes


def step(tableau: Tableau, rate: Rate, t: Any, y: Array, h: Any) -> Array:
    """Advance `y' = rate(t, y)` by one step of length `h`."""
    return y + h * combine(tableau.b, stage_slopes(tableau, rate, t, y, h))


def step_pullback(
    tableau: Tableau,
    rate: Rate,
    rate_pullback: Callable[[Any, Array, Array], tuple[Any, Array]],
    t: Any,
    y: Array,
    h: Any,
    weight: Array,
    total: Any,
) -> tuple[Any, Array]:
    """The gradient of `weight · step(...)` by the rate's parameters, added to `total`, and by `y`.

    `rate_pullback(t, y, w)` gives those two gradients of `w · rate(t, y)`. This discrete adjoint
    keeps only the stages' states, where autodiff would keep every product. Its stages run in
    loops: unrolled, XLA recomputes their shared terms and takes a minute to compile them.
    """
    count = len(tableau.b)
    a = np.array([row + (0.0,) * (count - len(row)) for row in (*tableau.a, tableau.b)], y.dtype)
    c = np.array(tableau.c, y.dtype)

    def mix(weights: Array, rows: Array) -> Array:
        first, *rest = [weights[j] * rows[j] for j in range(len(rows))]
        return h * sum(rest, first)

    # Each stage hands its results to the next one to store. XLA would otherwise fuse the storing
    # with the stacking of the rate's rows, in a loop that it cannot vectorise.
    def forward(carry: Any, stage: Any) -> Any:
        (slopes, slope), (before, c_i, a_i) = carry, stage
        slopes = lax.dynamic_update_index_in_dim(slopes, slope, before, 0)
        here = y + mix(a_i, slopes)
        return (slopes, rate(t + c_i * h, here)), here

    def backward(carry: Any, stage: Any) -> Any:
        (by_stage, total, (by_parameters, by_state)), (i, c_i, here, uses) = carry, stage
        by_stage = lax.dynamic_update_index_in_dim(by_stage, by_state, i, 0)
        total = jax.tree.map(jnp.add, total, by_parameters)
        return (by_stage, total, rate_pullback(t + c_i * h, here, mix(uses, by_stage))), None

    index, empty = np.arange(count, dtype=np.uint32), jnp.zeros((count, *y.shape), y.dtype)
    _, states = lax.scan(forward, (empty[1:], empty[0]), (np.maximum(index, 1) - 1, c, a[:-1]))
    carry = empty, total, (jax.tree.map(jnp.zeros_like, total), weight)
    (by_stage, total, last), _ = lax.scan(
        backward, carry, (index, c, states, a[1:].T), reverse=True
    )
    return jax.tree.map(jnp.add, total, last[0]), sum(by_stage, last[1])
