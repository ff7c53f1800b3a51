import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrb as rb
from jaxrb import torques
from tests.mechanics import close, matrices, normal, tensors, tumble, turns

INERTIA, (A, B, OMEGA) = tensors(0, 1)[0], normal(0, 3, 3)
STATE = rb.BodyState(turns(0, None).as_quat(scalar_first=True), OMEGA)
TO_BODY = matrices(STATE.quaternion).T
UP = TO_BODY @ [np.cos(1.0), np.sin(1.0), 0]


class Spring(eqx.Module):
    stiffness: float

    def __call__(self, t, state):
        return -self.stiffness * state.quaternion[1:]


CASES = [
    (torques.BodyFixed(A), A),
    (torques.InertialFixed(A), TO_BODY @ A),
    (torques.ViscousDrag([1, 2, 3]), -OMEGA * [1, 2, 3]),
    (torques.QuadraticDrag([1, 2, 3]), -OMEGA * [1, 2, 3] * np.linalg.norm(OMEGA)),
    (torques.Gravity(2, A, B), np.cross(A, 2 * TO_BODY @ B)),
    (torques.GravityGradient(0.5), 0.75 * np.cross(UP, INERTIA @ UP)),
    (lambda t, state: [t, 0, state.omega[0]], np.array([2, 0, OMEGA[0]])),
    (Spring(3.0), -3 * STATE.quaternion[1:]),
]


def applied(loads):
    rate = rb.RigidBody(INERTIA, loads).derivative(2.0, STATE, np.zeros(3))
    return INERTIA @ rate.omega + np.cross(OMEGA, INERTIA @ OMEGA)


@pytest.mark.parametrize(("load", "expected"), CASES)
def test_each_torque(load, expected):
    close(applied(load), expected)


def test_torques_add_up():
    close(applied([load for load, _ in CASES]), sum(expected for _, expected in CASES))


def test_quadratic_drag_has_a_gradient_at_rest():
    def drag(omega):
        return torques.QuadraticDrag([1, 2, 3])(0.0, rb.BodyState(omega=omega), INERTIA)

    close(jax.jit(jax.jacrev(drag))(np.zeros(3)), 0)


def test_a_batch_of_torque_parameters_runs():
    drags = np.exp(normal(1, 2, 3))
    body = rb.RigidBody(INERTIA, [torques.QuadraticDrag(drags), torques.InertialFixed(A)])
    run = rb.simulate(body, rb.BodyState(omega=OMEGA), [0, 2.0])
    _, omega = tumble(
        INERTIA, OMEGA, [2.0], lambda t, r, w: A @ r - drags[1] * np.linalg.norm(w) * w
    )
    close(run.states.omega[1, -1], omega[0], 1e-8)


def test_what_is_no_torque_is_refused():
    with pytest.raises(rb.InputError, match="BodyFixed"):
        rb.RigidBody(INERTIA, [0, 0, 1])
    with pytest.raises(rb.InputError, match="three components"):
        applied(lambda t, state: 1.0)
    with pytest.raises(rb.InputError, match="cannot be negative"):
        torques.ViscousDrag([-1, 0, 0])
