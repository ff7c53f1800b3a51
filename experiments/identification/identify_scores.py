"""How well a model predicts the public logs of a double pendulum and of a small quadrotor.

The scores use a plain Runge-Kutta loop and the logged states, and nothing of the estimator.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal

import jaxrb as rb


@eqx.filter_jit
def _roll_out(model, starts, controls, step):
    """The end state from each start. `controls` holds each step's first, middle and last value."""

    def advance(state, control):
        def moved(slope, share):
            return jax.tree.map(lambda x, k: x + share * step * k, state, slope)

        def stage(slope, given):
            slope = model.derivative(0.0, moved(slope, given[0]), given[1])
            return slope, slope

        stages = jnp.array([0, 0.5, 0.5, 1]), control[np.array([0, 1, 1, 2])]
        slopes = jax.lax.scan(stage, jax.tree.map(jnp.zeros_like, state), stages)[1]
        return moved(jax.tree.map(lambda k: jnp.array([1, 2, 2, 1]) @ k / 6, slopes), 1), None

    return jax.vmap(lambda start, own: jax.lax.scan(advance, start, own)[0])(starts, controls)


def pendulum_score(model, logs):
    """The rms error [rad] of both angles 0.25 s ahead, from starts 0.05 s apart."""
    errors, step, ahead, substeps = [], 0.002, 125, 4
    for log in logs:
        t = np.arange(log.t[0], log.t[-1], step)
        angles, torques = log.signal("angles").at(t), log.signal("control").at(t)
        smooth = signal.sosfiltfilt(signal.butter(4, 25, fs=500, output="sos"), angles, axis=0)
        first = np.arange(50, len(t) - ahead, 25)
        starts = rb.MechanismState(smooth[first], np.gradient(smooth, step, axis=0)[first])
        held = torques[first[:, None] + np.arange(ahead).repeat(substeps)[None]]
        ends = _roll_out(model, starts, held[:, :, None].repeat(3, 2), step / substeps)
        errors.append(ends.angles - angles[first + ahead])
    return float(np.sqrt(np.mean(np.vstack(errors) ** 2)))


def _torque_terms(angles, rates, accelerations):
    """The torques of a planar double pendulum for each of its five sums and four frictions."""
    (q1, q2), (v1, v2), (a1, a2) = angles, rates, accelerations
    cos, sin, weight = jnp.cos(q2), jnp.sin(q2), 9.81 * jnp.sin(q1 + q2)
    coupled = cos * (2 * a1 + a2) - sin * v2 * (2 * v1 + v2), cos * a1 + sin * v1**2
    links = [[a1, 0], [a1 + a2] * 2, coupled, [9.81 * jnp.sin(q1), 0], [weight] * 2]
    return jnp.hstack([jnp.array(links).T, jnp.diag(rates), jnp.diag(jnp.tanh(100 * rates))])


class Regression(eqx.Module):
    """The usual method: least squares on the torques, with both sides low-passed at 4 Hz."""

    sums: np.ndarray

    def __init__(self, logs, step=0.002):
        def lowpassed(x, hertz):
            return signal.sosfiltfilt(signal.butter(4, hertz, fs=1 / step, output="sos"), x, axis=0)

        terms, torques = [], []
        for log in logs:
            t = np.arange(log.t[0], log.t[-1], step)
            angles = lowpassed(log.signal("angles").at(t), 25)
            rates = np.gradient(angles, step, axis=0)
            own = jax.vmap(_torque_terms)(angles, rates, np.gradient(rates, step, axis=0))
            terms.append(np.concatenate(lowpassed(own, 4)[50:-50]))
            torques.append(lowpassed(log.signal("control").at(t), 4)[50:-50].ravel())
        self.sums = optimize.nnls(np.vstack(terms), np.concatenate(torques))[0]

    def derivative(self, t, state, control):
        def torques(accelerations):
            return _torque_terms(state.angles, state.rates, accelerations) @ self.sums

        mass_matrix, needed = jax.jacfwd(torques)(jnp.zeros(2)), torques(jnp.zeros(2))
        return rb.MechanismState(state.rates, jnp.linalg.solve(mass_matrix, control - needed))


def drone_score(model, logs, ahead=0.5):
    """The mean error of the body rate `ahead` seconds on, over that of holding the rate."""
    errors, held, step = [], [], 0.0025
    for log in logs:
        t, given = np.arange(4, 61.5 - ahead, 0.1), log.signal("control")
        speeds = rb.Signal(given.t, np.where(given.values > 4000, np.nan, given.values))
        gyro, attitude, velocity = map(log.signal, ("gyro", "attitude", "velocity"))
        quaternions = attitude.at(t) / np.linalg.norm(attitude.at(t), axis=1, keepdims=True)
        starts = rb.FreeState(quaternions, gyro.at(t), np.zeros((len(t), 3)), velocity.at(t))
        times = step * (np.arange(round(ahead / step))[:, None] + np.array([[0, 0.5, 1]]))
        ends = _roll_out(model, starts, speeds.at(t[:, None, None] + times[None]), step)
        errors.append(np.linalg.norm(ends.omega - gyro.at(t + ahead), axis=1))
        held.append(np.linalg.norm(gyro.at(t) - gyro.at(t + ahead), axis=1))
    return float(np.mean(errors) / np.mean(held))
