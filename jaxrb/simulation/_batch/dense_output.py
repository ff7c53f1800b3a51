"""Saves many times without a step for each, from the polynomial of each step of DOP853."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxrb.simulation._batch.rows import Lanes
from jaxrb.simulation._batch.step_control import Cursor, Interval, Members, advance, running, start
from jaxrb.simulation._batch.stepper import Stepper
from jaxrb.simulation.solvers.dop853 import interpolant, interpolate


class Saved(NamedTuple):
    """Each member's states so far, and how many of the requested times it has passed."""

    states: Float[Array, "lanes times n"]
    passed: Int[Array, " lanes"]


def _put(stepper: Stepper, saved: Saved, values: Float[Array, "lanes n"]) -> Array:
    """`values` in each member's next place."""
    lanes = len(values)
    if not stepper.one_kernel:
        places = saved.states.at[jnp.arange(lanes), saved.passed]
        return places.set(values, unique_indices=True, indices_are_sorted=True)

    def one_lane(lane: Array, states: Array) -> Array:  # XLA builds no scatter into one kernel.
        row = lax.dynamic_slice_in_dim(values, lane, 1)[None]
        return lax.dynamic_update_slice(states, row, (lane, saved.passed[lane], jnp.uint32(0)))

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(lanes), one_lane, saved.states)


def integrate_saving(
    stepper: Stepper,
    interval: Interval,
    members: Members,
    begin: Lanes,
    ts: Float[Array, "times lanes"],
    saved: Saved,
) -> tuple[Members, Saved]:
    """Cross one interval, and save the state at each of `ts` on the way, except for the last.

    The place that each member would fill next holds no state, and is overwritten.
    """

    def next_time(saved: Saved) -> Lanes:
        time = ts.at[saved.passed, jnp.arange(len(begin))].get(mode="promise_in_bounds")
        return jnp.where(saved.passed < len(ts) - 1, time - begin, jnp.inf)

    def one_step(carry: tuple[Cursor, Saved, Lanes]) -> tuple[Cursor, Saved, Lanes]:
        cursor, saved, due = carry
        after, step = advance(stepper, interval, cursor)
        s0, s1 = cursor.members.s, after.members.s
        rate = functools.partial(stepper.equations.rate, interval.coefficients)
        polynomial = interpolant(
            rate, s0, s1 - s0, cursor.members.y, step.y, step.slopes, stepper.equations.looped
        )

        def save(carry: tuple[Saved, Lanes]) -> tuple[Saved, Lanes]:
            saved, due = carry
            values = interpolate(polynomial, (due - s0) / (s1 - s0)).array().T
            saved = Saved(_put(stepper, saved, values), saved.passed + pending(due))
            return saved, next_time(saved)

        def pending(due: Lanes) -> Array:
            return (due <= s1) & (s1 > s0)

        return after, *lax.while_loop(lambda carry: pending(carry[1]).any(), save, (saved, due))

    first = start(stepper, members), saved, next_time(saved)
    cursor, saved, _ = lax.while_loop(lambda x: running(interval, x[0]).any(), one_step, first)
    return cursor.members, saved
