"""Hairer's DOP853 as a Diffrax solver.

Source: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.5, II.6
and II.10. The coefficients are SciPy's.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array
from scipy.integrate import DOP853 as _Published

from jaxrb.simulation.solvers.runge_kutta import (
    DOP853,
    DOP853_ERROR3,
    DOP853_ERROR5,
    Rate,
    Stages,
    State,
    combine,
)

_EXTENDED = DOP853._replace(
    a=(
        *DOP853.a,
        DOP853.b,
        *(tuple(row[: 13 + i]) for i, row in enumerate(_Published.A_EXTRA.tolist())),
    ),
    c=(*DOP853.c, 1.0, *_Published.C_EXTRA.tolist()),
)


def blended(squares: Sequence[Array]) -> Array:
    """One squared error from those of the embedded methods: e₅⁴ / (e₅² + e₃² / 100)."""
    fifth, third = squares
    return fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(fifth.dtype).tiny))


def interpolant(
    rate: Rate[State],
    t: Array,
    h: Array,
    y0: State,
    y1: State,
    slopes: Sequence[State],
    looped: bool,
) -> list[State]:
    """The coefficients of a step's polynomial of degree 7, which takes four more stages."""
    slopes = Stages(_EXTENDED, t, h, looped).slopes(rate, y0, slopes)
    change = y1 + -1.0 * y0
    first, second = h * slopes[0] + -1.0 * change, 2.0 * change + -h * (slopes[0] + slopes[12])
    higher: list[Any] = [h * combine(d, slopes) for d in _Published.D.tolist()]
    return [y0, change, first, second, *higher]


def interpolate(coefficients: Sequence[State], x: Array) -> State:
    """The state at the fraction `x` of a step: c₀ + x (c₁ + (1 − x) (c₂ + x (c₃ + …)))."""
    total = coefficients[-1]
    for i in reversed(range(len(coefficients) - 1)):
        total = coefficients[i] + (1 - x if i % 2 else x) * total
    return total


class Dop853(diffrax.AbstractAdaptiveSolver):
    """An explicit Runge-Kutta method of order 8, for a block of members with their own times.

    Its error is a pair of estimates, to be `blended`, and its dense information holds the slopes
    for `interpolant`. So it is driven by the package's own step control, not by `diffeqsolve`.
    """

    looped: bool = False

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return DOP853.order

    def error_order(self, terms: Any) -> int:
        return 8

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        h = t1 - t0
        slopes = Stages(DOP853, t0, h, self.looped).slopes(
            lambda t, y: terms.vector_field(t, y, args), y0
        )
        y1 = y0 + h * combine(DOP853.b, slopes)
        errors = [h * combine(weights, slopes) for weights in (DOP853_ERROR5, DOP853_ERROR3)]
        return y1, errors, {"slopes": slopes}, None, diffrax.RESULTS.successful
