import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.lowering import assert_gpu_ready
from tests.mechanics import close, normal, tensors


def test_batch_axes_of_different_ranks_broadcast():
    inertia, mass, offset = tensors(0, 2), np.arange(4.0).reshape(4, 1, 1), normal(0, 5, 1, 3)
    shifted = rb.inertia.shift_from_com(inertia, mass, offset)
    assert shifted.shape == (4, 5, 2, 3, 3)
    close(shifted[3, 2, 1], rb.inertia.shift_from_com(inertia[1], 3, offset[2, 0].tolist()))


def test_lists_adopt_the_dtype_of_the_arrays():
    single = np.eye(3, dtype=np.float32)
    assert rb.inertia.shift_from_com(single, 2, [0.1, 0, 0]).dtype == np.float32
    assert rb.inertia.shift_from_com(np.eye(3, dtype=int), 2, [1, 0, 0]).dtype == np.float64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], 1, [0, 0, 1]), r"`inertia` has shape \(3,\).*\(\.\.\., 3, 3\)"),
        ((np.eye(3), 1, [0, 1]), r"`offset` has shape \(2,\)"),
        ((np.eye(3), [1, 2], np.ones((3, 3))), "do not broadcast: `mass`"),
        ((np.eye(3), "heavy", [0, 0, 1]), "`mass` must be an array of numbers"),
        ((np.eye(3), None, [0, 0, 1]), "`mass` must be an array of numbers"),
        ((np.eye(3), 1, np.array([1j, 0, 0])), "`offset` must be an array of numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(rb.InputError, match=message):
        rb.inertia.shift_from_com(*arguments)


def test_float32_stays_float32_and_suits_a_gpu():
    def everything(inertia, v):
        q = rb.rotations.quaternion_from_euler(v, "321")
        dcm = rb.rotations.dcm_from_euler(v, "313")
        part = rb.inertia.cone(v[0], v[1], v[2]).placed(v, dcm) + rb.inertia.box(1, v)
        return (
            part,
            rb.inertia.principal(inertia),
            rb.inertia.from_log_cholesky(rb.inertia.to_log_cholesky(inertia)),
            rb.rotations.euler_from_dcm(dcm, "123"),
            rb.rotations.rotvec_from_quaternion(q),
            rb.kinematics.euler_rates_from_omega(v, v, "321"),
            rb.dynamics.bearing_forces(inertia, 1, 2, 3, v, [0, 1]),
            rb.dynamics.pendulum_period(v[0], 1, 1, amplitude=1),
            rb.dynamics.steady_precession(v[0], 1, 1, 1, 1, 1),
            rb.closed_forms.asymmetric_omega(v, v, 1.0),
            rb.closed_forms.axisymmetric_motion(1, 2, v, 1.0),
        )

    arguments = jnp.eye(3, dtype="float32"), jnp.ones(3, "float32")
    assert {x.dtype.name for x in jax.tree.leaves(jax.eval_shape(everything, *arguments))} == {
        "float32"
    }
    assert_gpu_ready(everything, *arguments)
