import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.mechanics import close, matrices, normal, slope, tensors, tumble, turns

INERTIA, OMEGA = tensors(0, 1)[0], np.array([1.0, -0.7, 1.3])
START = rb.BodyState(omega=OMEGA)


@eqx.filter_jit
def solve(model, start, ts, dt, order=4):
    """A plain Diffrax solve."""
    term = diffrax.ODETerm(
        lambda t, state, model: model.derivative(t, state, jnp.zeros(model.control_size))
    )
    solver, saveat = rb.StructurePreserving(order=order), diffrax.SaveAt(ts=ts)
    return diffrax.diffeqsolve(
        term,
        solver,
        ts[0],
        ts[-1],
        dt,
        start,
        model,
        saveat=saveat,
        max_steps=None,
        adjoint=diffrax.ForwardMode(),
    ).ys


def test_a_million_steps_keep_momentum_norm_and_energy():
    body = rb.RigidBody(INERTIA)
    states = solve(body, START, np.arange(1001) * 125.0, np.array(0.125))
    momentum = np.einsum("nij,jk,nk->ni", matrices(states.quaternion), INERTIA, states.omega)
    close(momentum, np.tile(INERTIA @ OMEGA, (1001, 1)), 1e-10)
    close(np.linalg.norm(states.quaternion, axis=1), 1, 1e-14)
    energy = np.einsum("ni,ij,nj->n", states.omega, INERTIA, states.omega)
    error = np.abs(energy / energy[0] - 1)
    assert error[-200:].max() < 1.05 * error[:200].max() < 1e-6


def forcing(t, state):
    fixed = rb.rotations.to_body(state.quaternion, [5, 0, -8])
    return fixed * jnp.cos(2 * t) - 4 * state.omega


@pytest.mark.parametrize("order", [2, 4])
def test_order_under_torques_of_time_attitude_and_rate(order):
    attitude, omega = tumble(
        INERTIA, OMEGA, [2.0], lambda t, r, w: [5, 0, -8] @ r * np.cos(2 * t) - 4 * w
    )

    def error(dt):
        states = solve(
            rb.RigidBody(INERTIA, forcing), START, np.array([0, 2.0]), np.array(dt), order
        )
        return np.linalg.norm(
            np.append(matrices(states.quaternion[1]) - attitude[0], states.omega[1] - omega[0])
        )

    assert np.log2(error(1 / 16) / error(1 / 32)) == pytest.approx(order, abs=0.1)


def test_a_heavy_top_keeps_its_vertical_momentum_and_bounded_energy():
    top = rb.PivotedBody(INERTIA, 10.0, [0.2, 0.1, 1.0], [0, 0, -9.8])
    states = solve(top, START, np.arange(1001) * 0.5, np.array(1 / 32))
    energy, momentum = jax.jit(lambda s: (top.energy(s), top.angular_momentum(s)))(states)
    close(momentum[:, 2], momentum[0, 2], 1e-12)
    error = np.abs(energy / energy[0] - 1)
    assert error[500:].max() < 2 * error[:500].max() < 1e-6


def test_through_simulate_a_symmetric_body_is_exact_and_its_derivative_right():
    turn = turns(0, None).as_matrix()
    inertia, ts = turn @ np.diag([2.0, 2, 3]) @ turn.T, np.array([0, 1.0, 2.0])

    def end(inertia):
        run = rb.simulate(
            rb.RigidBody(inertia), START, ts, solver=rb.StructurePreserving(), dt=1 / 32
        )
        return run.states.omega[-1, 0] + run.states.quaternion[-1, 1] ** 2

    def reference(inertia):
        attitude, omega = tumble(inertia, OMEGA, [2.0])
        return omega[0, 0] + (1 + 2 * attitude[0, 0, 0] - attitude[0].trace()) / 4

    change = normal(0, 3, 3) + normal(0, 3, 3).T
    value, derivative = jax.jit(lambda x: jax.jvp(end, (x,), (change,)))(inertia)
    close(value, reference(inertia), 1e-11)
    close(derivative, slope(reference, inertia, change), 1e-6)


def test_a_thrown_body_runs_backwards_in_time_too():
    body = rb.FreeBody(INERTIA, 2.0, gravity=[0, 0, -10])
    start = rb.FreeState(omega=OMEGA, velocity=[1, 0, 0])
    states = solve(body, start, np.array([0, -2.0]), np.array(-1 / 32))
    close(states.position[1], [-2, 0, -20])
    close(states.omega[1], tumble(INERTIA, OMEGA, [-2.0])[1][0], 1e-8)


def test_other_models_and_orders_are_refused():
    with pytest.raises(rb.InputError, match="WheelBody"):
        solve(
            rb.WheelBody(INERTIA, np.eye(3)),
            rb.WheelState(wheel_momenta=[0, 0, 0]),
            np.arange(2.0),
            0.1,
        )
    with pytest.raises(rb.InputError, match="orders 2 and 4"):
        rb.StructurePreserving(order=3)
