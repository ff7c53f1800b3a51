"""MuJoCo's column of the conventions page, against MuJoCo itself."""

import numpy as np
import pytest

import jaxrb as rb
from tests.mechanics import close, tensors


def test_a_mujoco_free_body_tumbles_as_ours_does():
    mujoco = pytest.importorskip("mujoco")
    inertia, omega = tensors(0, 1)[0], [1.0, -0.7, 1.3]
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><compiler eulerseq="zyx"/><option timestep="1e-4" integrator="RK4"/><worldbody>'
        f'<body euler="30 -20 70"><freejoint/>{rb.mjcf_inertial(inertia, 1)}</body>'
        "</worldbody></mujoco>"
    )
    data = mujoco.MjData(model)
    data.qvel[3:] = omega
    mujoco.mj_step(model, data, 10_000)
    mujoco.mj_forward(model, data)

    start = rb.BodyState(
        rb.rotations.quaternion_from_euler(np.radians([30, -20, 70]), "321"), omega
    )
    states = rb.simulate(rb.RigidBody(inertia), start, [0, 1.0]).states
    close(states.quaternion[1], data.qpos[3:], 1e-6)
    close(states.omega[1], data.qvel[3:], 1e-6)
    close(
        rb.rotations.dcm_from_quaternion(states.quaternion[1]).T, data.xmat[1].reshape(3, 3), 1e-6
    )
