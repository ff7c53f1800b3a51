"""One step on the noise levels, towards the mode of their restricted likelihood and a weak prior.

A short log shows a slow disturbance only a few times over. The likeliest level is then often zero,
and the likeliest memory none, and intervals that take those for known are too narrow. So each
process noise has a prior that is flat in its sd, up to the ample level. Twice the log density of
its logarithm then has a slope of 1, and a noise that the logs cannot tell from zero settles about
one standard error above it (Chung, Rabe-Hesketh, Dorie, Gelman and Liu, Psychometrika 78, 2013).
Each memory has a log-normal prior about the motion's time scale.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb._types import Scalar
from jaxrb.identification._engine.problem import Levels, Problem
from jaxrb.identification._engine.smoother import Smoothed

_LARGEST_STEP = 3.0  # in the logarithm of a variance


def _scores_and_steps(
    problem: Problem, levels: Levels, found: Levels, expected: Levels
) -> tuple[Levels, Levels]:
    """Twice the slope of the log posterior by each level's logarithm, and the step that follows.

    A variance is multiplied by found / expected (MacKay, Bayesian Interpolation, 1992). Those terms
    of a memory may be negative, so it takes a Newton step with their size for the curvature.
    """
    is_slow = np.isin(np.arange(len(levels.process)), range(len(problem.start_sd), problem.size))
    lift = is_slow * jnp.maximum(1 - jnp.sqrt(levels.process / problem.ample.process), 0)
    # The mean and the variance are those of a logarithm that is uniform over this span.
    seconds = jnp.sum(jnp.where(problem.rows.used, problem.rows.step, 0))
    span = jnp.maximum(jnp.log(seconds / problem.time_scale), 1)
    stiffness = 2 / (span**2 / 12)
    pull = stiffness * (jnp.log(problem.time_scale / levels.memory) + span / 2)
    found = Levels(found.samples, found.process + lift, found.memory + pull)
    scores = jax.tree.map(jnp.subtract, found, expected)
    ratios = jax.tree.map(
        lambda a, b: jnp.log((jnp.maximum(a, 0) + 1e-9) / (jnp.maximum(b, 0) + 1e-9)),
        found,
        expected,
    )
    curvature = jnp.maximum(jnp.abs(found.memory - pull), jnp.abs(expected.memory)) + stiffness
    return scores, ratios._replace(memory=scores.memory / curvature)


def level_step(
    problem: Problem,
    levels: Levels,
    smoothed: Smoothed,
    shares: tuple[Array, Array],
    before: Levels,
) -> tuple[Levels, Scalar]:
    """The step in the logarithms of the noise levels, and its squared length.

    Plain steps are slow where two noises look alike, so one that goes the way of the step `before`
    builds on it. `shares` say how much each row counts in what was found and what was expected.
    """
    found = jax.tree.map(lambda x: shares[0] @ x, smoothed.found)
    expected = jax.tree.map(lambda x: shares[1] @ x, smoothed.expected)
    scores, wanted = _scores_and_steps(problem, levels, found, expected)
    steps, length = [], jnp.zeros(())
    for level, least, most, score, plain, last in zip(
        levels, problem.least, problem.most, scores, wanted, before, strict=True
    ):
        lowest = jnp.maximum(jnp.log(least / level), -_LARGEST_STEP)
        highest = jnp.minimum(jnp.log(most / level), _LARGEST_STEP)
        plain = jnp.clip(plain, lowest, highest)
        momentum = jnp.sign(last) * jnp.minimum(0.9 * jnp.abs(last), 8 * jnp.abs(plain))
        steps.append(jnp.clip(plain + jnp.where(plain * last > 0, momentum, 0), lowest, highest))
        length += jnp.sum(jnp.abs(score * plain)) / 2
    return Levels(*steps), length
