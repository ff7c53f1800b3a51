"""The filter's reverse sweep, which gives the disturbances and the score of the noise levels.

It is the disturbance smoother of Durbin and Koopman, Time Series Analysis by State Space Methods,
2nd ed., §6.4 and §7.3.3. It is written out, since a gradient would not part the score's two terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.identification._engine.kalman import Filtered, Tape, over_channels, scan_used
from jaxrb.identification._engine.problem import Levels, Problem, Rows


class Smoothed(NamedTuple):
    """What all the samples say of each row.

    Twice the derivative of the log likelihood by the logarithm of a noise level is the sum of
    `found` − `expected` over the rows.

    Attributes:
        found: How much of each noise the smoother found.
        expected: How much it would find on average, if the levels were right.
        unexplained: What noise and disturbance add to the rate of each disturbed coordinate.
        start_shift: Where a stretch begins, the correction to its first state.
    """

    found: Levels
    expected: Levels
    unexplained: Float[Array, "rows disturbances"]
    start_shift: Float[Array, "rows coordinates"]


def _smooth_channel(
    carry: tuple[Array, Array], channel: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (pull, information), (sensing, gain, innovations, variance) = carry, channel  # r and N
    shared = jnp.sum(information * gain[None], axis=1)
    noise = innovations / jnp.sqrt(variance) - jnp.sum(gain[:, None] * pull, axis=0)  # u
    precision = 1 / variance + jnp.sum(gain * shared)  # D
    half = jnp.outer(sensing, precision / 2 * sensing - shared)
    return (pull + jnp.outer(sensing, noise), information + half + half.T), (noise**2, precision)


def run_smoother(
    problem: Problem,
    levels: Levels,
    filtered: Filtered,
    tape: Tape,
    spread: Float[Array, "parameters parameters"],
) -> Smoothed:
    """Sweep back over what `run_filter` gave. `spread` is a root of the parameters' covariance.

    Fitting the parameters takes up some of the noise, so less of it is `expected`. That is
    restricted maximum likelihood (Harville, JASA 72, 1977), and it needs every column smoothed.
    """
    n, known, pushing = problem.motion.size, len(problem.start_sd), problem.pushing
    mixing = jax.scipy.linalg.block_diag(jnp.ones((1, 1)), spread)
    stationary = problem.stationary(levels)

    def with_first(terms: Levels, first: Array) -> Levels:
        process = terms.process + jnp.pad(first, (known, len(terms.process) - problem.size))
        return Levels(terms.samples, process, terms.memory + first)

    def visit(
        carry: tuple[Array, Array], row: Rows, innovations: Array, variance: Array, tape: Tape
    ) -> tuple[tuple[Array, Array], Smoothed]:
        (pull, information), (squares, precision) = over_channels(_smooth_channel, reverse=True)(
            carry, (tape.sensing, tape.gains, innovations, variance)
        )
        on_sources = tape.sources.T @ pull
        disturbance = tape.disturbance + tape.with_disturbance.T @ pull
        factors = Levels(
            jnp.where(row.present, levels.samples, 0),
            levels.process,
            2 * row.step / levels.memory * jnp.exp(-row.step / levels.memory),
        )
        quadratic = Levels(squares, on_sources**2, pull[known:] * disturbance)
        traces = Levels(
            precision,
            jnp.sum(tape.sources * (information @ tape.sources), axis=0),
            jnp.sum(information[known:] * tape.with_disturbance.T, axis=1),
        )
        found = jax.tree.map(lambda f, q: f * q[:, 0], factors, quadratic)
        expected = jax.tree.map(
            lambda f, q, t: f * (t - q[:, 1:].sum(1)), factors, quadratic, traces
        )
        # A stretch begins with a disturbance whose variance grows with its level and its memory.
        first, on_first = jnp.where(row.first, stationary, 0), pull[known:] ** 2
        first_trace = jnp.diagonal(information)[known:] - on_first[:, 1:].sum(1)
        white = tape.sources[:n] @ (levels.process * on_sources[:, 0]) / (row.step + row.first)
        smoothed = Smoothed(
            with_first(found, first * on_first[:, 0]),
            with_first(expected, first * first_trace),
            disturbance[:, 0] + white @ pushing,
            jnp.where(row.first, problem.start_sd[:n] ** 2 * pull[:n, 0], 0),
        )
        back = jnp.where(row.first, 0, tape.transition)
        earlier = back.T @ information @ back
        return (back.T @ pull, (earlier + earlier.T) / 2), smoothed

    last = jnp.zeros((problem.size, len(mixing))), jnp.zeros((problem.size, problem.size))
    tape = tape._replace(disturbance=tape.disturbance @ mixing)
    rows = problem.rows, filtered.innovations @ mixing, filtered.variance, tape
    return scan_used(visit, last, problem.rows.used, rows, reverse=True)
