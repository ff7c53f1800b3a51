import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrb as rb
from tests.mechanics import close

PLATE, DOWN = np.diag([1.0, 2, 3]), [0, 0, -9.8]
ROD, ROTOR = np.diag([1.0, 1, 0]), (1, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.RigidBody([[2, 0.9, 0], [0.9, 2, 0], [0, 0, 1]]), r"\(1, 1.1, 2.9\)"),
        (lambda: rb.RigidBody([PLATE, np.diag([1, 1, 3])]), "member 1"),
        (lambda: rb.RigidBody(ROD), "must be positive"),
        (lambda: rb.RigidBody(0 * PLATE), "must be positive"),
        (lambda: rb.RigidBody(np.triu(PLATE + 0.1)), "not symmetric"),
        (lambda: rb.RigidBody(PLATE * np.nan), "NaN"),
        (lambda: rb.RigidBody([1, 2, 3]), "shape"),
        (lambda: rb.FreeBody(PLATE, 0), "mass must be positive"),
        (lambda: rb.PivotedBody(ROD, 1, [0, 0, 1], DOWN), "about the pivot"),
        (lambda: rb.HingedBody(ROD, 1, [0, 0, 1], DOWN, [0, 0, 1]), "no moment"),
        (lambda: rb.HingedBody(PLATE, 1, [0, 0, 1], DOWN, [0, 0, 0]), "zero vector"),
        (lambda: rb.WheelBody(-PLATE, np.eye(3)), "must be positive"),
        (lambda: rb.WheelBody(PLATE, ROD), "zero vector"),
        (lambda: rb.WheelState(), "wheel_momenta"),
        (lambda: rb.CmgBody(PLATE, np.eye(3), np.eye(3)), "perpendicular"),
        (lambda: rb.CmgBody(PLATE, np.eye(3), [[1, 0, 0]]), "as many rows"),
        (lambda: rb.CmgState(), "gimbal_angles"),
        (lambda: rb.Gimbal(1, (1, 1, 1), ROTOR, "fixed"), '"held"'),
        (lambda: rb.Gimbal(1, (1, -1, 1), ROTOR), "inner_inertia cannot be negative"),
        (lambda: rb.Gimbal(1, (1, 1, 1), (0, 1)), "rotor_inertia must be positive"),
    ],
)
def test_unphysical_models_are_refused(build, message):
    with pytest.raises(rb.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("model", "state", "message"),
    [
        (rb.RigidBody(PLATE), rb.WheelState(wheel_momenta=[0]), "starts from a BodyState"),
        (rb.RigidBody(PLATE), rb.BodyState([[1, 0, 0, 0], [0, 0, 0, 1.01]]), "norm 1.01"),
        (rb.RigidBody(PLATE), rb.BodyState(omega=[0, np.inf, 0]), "omega holds NaN or infinity"),
        (rb.WheelBody(PLATE, np.eye(3)), rb.WheelState(wheel_momenta=[0]), "3 wheels"),
        (rb.CmgBody.pyramid(PLATE, skew=1, momentum=1), rb.CmgState(gimbal_angles=[0]), "4 gyros"),
        (eqx.tree_at(lambda m: m.inertia, rb.RigidBody(PLATE), -PLATE), rb.BodyState(), "positive"),
    ],
)
def test_bad_starts_are_refused(model, state, message):
    with pytest.raises(rb.InputError, match=message):
        model.check(state)


def test_what_users_need_is_allowed():
    nudged = PLATE + 1e-4 * np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1]])
    rb.RigidBody(nudged).check(rb.BodyState([0.7071, 0, 0.7071, 0]))
    assert rb.WheelBody(np.diag([1, 1, 2.5]), [[1, 0, 0], [0, 1, 0]]).control_size == 2

    def traced(inertia, quaternion):
        rb.RigidBody(inertia).check(rb.BodyState(quaternion))
        return inertia

    close(jax.jit(traced)(-PLATE, np.zeros(4)), -PLATE)


def test_defaults_are_the_identity_and_rest_in_the_given_dtype():
    state = rb.FreeState(omega=np.ones(3, "float32"))
    assert state.quaternion.tolist() == [1, 0, 0, 0]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32"}
    assert rb.BodyState().omega.tolist() == [0, 0, 0]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_float32_gradients_at_extreme_inertias(scale):
    def spin_up(inertia):
        state = rb.BodyState(omega=np.zeros(3, "float32"))
        return rb.RigidBody(inertia).derivative(0.0, state, np.float32([0, 0, 3 * scale])).omega[2]

    value, gradient = jax.jit(jax.value_and_grad(spin_up))(np.float32(scale * PLATE))
    close(value, 1, 1e-6)
    close(gradient, np.diag([0, 0, -1 / 3]) / scale, 1e-6)
