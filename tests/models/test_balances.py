"""Every model's energy and momentum change exactly as the work and the torques on it demand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.lowering import assert_gpu_ready
from tests.mechanics import close, cloud, matrices, normal, tensor_of, tensors, turns

INERTIA, QUATERNION = tensors(0, 1)[0], turns(0, None).as_quat(scalar_first=True)
TO_INERTIAL = matrices(QUATERNION)
OMEGA, TORQUE, OUTSIDE, COM, GRAVITY, VELOCITY, FORCE = normal(0, 7, 3)
AXES, AMOUNTS, CONTROL = normal(1, 4, 3), normal(2, 4), normal(3, 4)
LOADS = [rb.torques.BodyFixed(OUTSIDE)]

CASES = {
    "rigid": (rb.RigidBody(INERTIA, LOADS), rb.BodyState(QUATERNION, OMEGA), TORQUE),
    "free": (
        rb.FreeBody(INERTIA, 2.0, GRAVITY, LOADS, forces=lambda t, state: -0.3 * state.velocity),
        rb.FreeState(QUATERNION, OMEGA, COM, VELOCITY),
        np.append(TORQUE, FORCE),
    ),
    "pivoted": (
        rb.PivotedBody(INERTIA, 2.0, COM, GRAVITY, LOADS),
        rb.BodyState(QUATERNION, OMEGA),
        TORQUE,
    ),
    "hinged": (
        rb.HingedBody(INERTIA, 2.0, COM, GRAVITY, AXES[0], LOADS),
        rb.HingeState(0.8, -1.3),
        CONTROL[:1],
    ),
    "wheels": (
        rb.WheelBody(INERTIA, AXES, LOADS),
        rb.WheelState(QUATERNION, OMEGA, AMOUNTS),
        CONTROL,
    ),
    "cmg": (
        rb.CmgBody(INERTIA, AXES, np.cross(AXES, normal(4, 4, 3)), LOADS),
        rb.CmgState(QUATERNION, OMEGA, AMOUNTS),
        CONTROL,
    ),
    "gimbal": (
        rb.Gimbal(0.7, [0.2, 0.3, 0.4], [0.5, 0.9], "driven", [0.1, 0.2], 0.05),
        rb.GimbalState([0.4, 1.1], [0.6, -0.8], 7.0),
        TORQUE,
    ),
}


@jax.jit
def changes(model, state, control):
    """The rates of the energy and of the inertial angular momentum."""
    rate = model.derivative(0.0, state, control)
    return jax.jvp(lambda s: (model.energy(s), model.angular_momentum(s)), (state,), (rate,))[1]


def test_rigid_body():
    power, torque = changes(*CASES["rigid"])
    close(power, (TORQUE + OUTSIDE) @ OMEGA)
    close(torque, TO_INERTIAL @ (TORQUE + OUTSIDE))


def test_free_body():
    model, state, control = CASES["free"]
    power, torque = changes(model, state, control)
    force = TO_INERTIAL @ FORCE - 0.3 * VELOCITY
    close(power, (TORQUE + OUTSIDE) @ OMEGA + force @ VELOCITY)
    close(torque, TO_INERTIAL @ (TORQUE + OUTSIDE))
    rate = derivative(model, state, control)
    close(2 * rate.velocity, force + 2 * GRAVITY)
    close(rate.position, VELOCITY)


@jax.jit
def derivative(model, state, control):
    return model.derivative(0.0, state, control)


def test_pivoted_body():
    power, torque = changes(*CASES["pivoted"])
    close(power, (TORQUE + OUTSIDE) @ OMEGA)
    close(torque, TO_INERTIAL @ (TORQUE + OUTSIDE) + np.cross(TO_INERTIAL @ COM, 2 * GRAVITY))


def test_the_pivot_inertia_is_that_of_the_particles():
    body = rb.inertia.point_masses(*cloud(0))
    model = rb.PivotedBody(body.inertia, body.mass, body.com, GRAVITY)
    close(model.pivot_inertia, tensor_of(*cloud(0)))


def test_hinged_body():
    model, state, _ = CASES["hinged"]
    power, torque = changes(*CASES["hinged"])
    axis, arm = (
        AXES[0] / np.linalg.norm(AXES[0]),
        matrices(model.body_state(state).quaternion) @ COM,
    )
    close(power, (CONTROL[0] + OUTSIDE @ axis) * -1.3)
    close(torque @ axis, CONTROL[0] + (OUTSIDE + np.cross(arm, 2 * GRAVITY)) @ axis)


def test_a_point_mass_on_a_hinge_is_the_simple_pendulum():
    model = rb.HingedBody(np.zeros((3, 3)), 2.0, [0, 0, -0.5], [0, 0, -9.8], axis=[3, 0, 0])
    close(derivative(model, rb.HingeState(0.8, 1.0), np.zeros(1)).rate, -9.8 / 0.5 * np.sin(0.8))


def test_wheels():
    power, torque = changes(*CASES["wheels"])
    reaction = -CONTROL @ (AXES / np.linalg.norm(AXES, axis=1, keepdims=True))
    close(power, (reaction + OUTSIDE) @ OMEGA)
    close(torque, TO_INERTIAL @ OUTSIDE)
    close(derivative(*CASES["wheels"]).wheel_momenta, CONTROL)


def test_cmgs():
    model, state, _ = CASES["cmg"]
    power, torque = changes(*CASES["cmg"])
    close(power, (OUTSIDE - model.jacobian(state) @ CONTROL) @ OMEGA)
    close(torque, TO_INERTIAL @ OUTSIDE)


def test_gimbal():
    power, torque = changes(*CASES["gimbal"])
    rates = np.array([0.6, -0.8, 7.0])
    net = TORQUE - np.array([0.1, 0.2, 0.05]) * rates
    close(power, net @ rates)
    close(torque[2], net[0])


def test_the_pyramid_is_the_usual_one():
    skew, (s1, s2, s3, s4), (c1, c2, c3, c4) = 0.9, np.sin(AMOUNTS), np.cos(AMOUNTS)
    c, s = np.cos(skew), np.sin(skew)
    model = rb.CmgBody.pyramid(INERTIA, skew=skew, momentum=3)
    expected = [-c * s1 - c2 + c * s3 + c4, c1 - c * s2 - c3 + c * s4, s * (s1 + s2 + s3 + s4)]
    close(model.stored_momentum(rb.CmgState(gimbal_angles=AMOUNTS)), 3 * np.array(expected))
    assert rb.CmgBody.pyramid(INERTIA, skew=[0.8, 0.9], momentum=3).gimbal_axes.shape == (2, 4, 3)


def test_the_singularity_measure():
    model = rb.CmgBody.pyramid(INERTIA, skew=0.9, momentum=3)
    states = rb.CmgState(gimbal_angles=[AMOUNTS, np.radians([-90, 0, 90, 0])])
    jacobian = model.jacobian(states)[0] / 3
    close(
        jax.jit(rb.CmgBody.singularity_measure)(model, states),
        [np.linalg.det(jacobian @ jacobian.T), 0],
    )


@pytest.mark.parametrize("name", CASES)
def test_methods_broadcast_a_batch_of_models_against_states(name):
    model, state, _ = CASES[name]
    field = "outer_inertia" if name == "gimbal" else "inertia"
    values = np.stack([2 * getattr(model, field), getattr(model, field)])
    models = eqx.tree_at(lambda m: getattr(m, field), model, values)
    states = jax.tree.map(lambda x: np.broadcast_to(x, (5, 1, *x.shape)), state)

    @jax.jit
    def both(*pairs):
        return [(m.energy(s), m.angular_momentum(s)) for m, s in pairs]

    for many, one in zip(*both((models, states), (model, state)), strict=True):
        assert many.shape == (5, 2, *one.shape)
        close(many[4, 1], one)


@pytest.mark.parametrize("name", CASES)
def test_float32_stays_float32_and_suits_a_gpu(name):
    case = jax.tree.map(lambda x: jnp.asarray(np.float32(x)), CASES[name])
    assert all(
        leaf.dtype == "float32" for leaf in jax.tree.leaves(jax.eval_shape(derivative, *case))
    )
    assert_gpu_ready(derivative, *case)
