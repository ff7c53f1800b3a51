import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrb import InputError, kinematics, rotations
from tests.mechanics import COUNT, close, matrices, normal, slope, turns


def scipy_turn(angles, sequence):
    return Rotation.from_euler(sequence.translate(str.maketrans("123", "XYZ")), np.array(angles))


@pytest.mark.parametrize("sequence", rotations.SEQUENCES)
def test_every_sequence_matches_scipy_both_ways(sequence):
    expected = turns(0).as_euler(sequence.translate(str.maketrans("123", "XYZ")))
    close(rotations.dcm_from_euler(expected, sequence), turns(0).as_matrix().mT)
    close(matrices(rotations.quaternion_from_euler(expected, sequence)), turns(0).as_matrix())
    close(rotations.euler_from_dcm(turns(0).as_matrix().mT, sequence), expected)


@pytest.mark.parametrize("sequence", rotations.SEQUENCES)
def test_angles_at_and_beside_lock_give_back_the_attitude(sequence):
    lock = np.array([0, np.pi]) - (np.pi / 2 if sequence[0] != sequence[2] else 0)
    margins = np.resize([0, 1e-16, 1e-15, 1e-14, 1e-12, 1e-9, 1e-7, 1e-4], COUNT // 2)
    angles = 2 * normal(1, COUNT, 3)
    angles[:, 1] = np.append(lock[0] + margins, lock[1] - margins)
    dcm = scipy_turn(angles, sequence).as_matrix().mT
    found = np.asarray(rotations.euler_from_dcm(dcm, sequence))
    close(scipy_turn(found, sequence).as_matrix().mT, dcm, 1e-14)
    close(found[::8, 2], 0)
    margin = rotations.gimbal_lock_margin(found, sequence)
    np.testing.assert_allclose(margin, np.tile(margins, 2), atol=1e-14)


@pytest.mark.parametrize("sequence", rotations.SEQUENCES)
def test_euler_rates_both_ways(sequence):
    angles, rates = normal(2, COUNT, 3), normal(3, COUNT, 3)
    start = scipy_turn(angles, sequence).inv()
    omega = slope(lambda x: (start * scipy_turn(x, sequence)).as_rotvec(), angles, rates)
    found = kinematics.omega_from_euler_rates(angles, rates, sequence)
    close(found, omega, 1e-9)
    close(kinematics.euler_rates_from_omega(angles, found, sequence), rates, 1e-11)


@pytest.mark.parametrize(("pitch", "yaw"), [(-np.pi / 2, -0.4), (np.pi / 2, 1.0)])
def test_the_branch_at_lock(pitch, yaw):
    dcm = rotations.dcm_from_euler([0.3, pitch, -0.7], "321")
    angles = rotations.euler_from_dcm(dcm, "321")
    close(angles, [yaw, pitch, 0])
    close(rotations.dcm_from_euler(angles, "321"), dcm)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_arcsine_past_one(dtype):
    quaternion = np.sqrt(np.array([0.5, 0, 0.5, 0], dtype))
    close(
        jax.jit(rotations.euler_from_quaternion, static_argnums=1)(quaternion, "321"),
        [0, np.pi / 2, 0],
        1e-7,
    )


def test_rates_near_lock_are_not_clipped():
    rates = kinematics.euler_rates_from_omega(np.radians([0, 89.9, 0]), [0, 0, 1], "321")
    assert rates[0] == pytest.approx(572.958, abs=1e-3)


@pytest.mark.parametrize("sequence", ["313", "321"])
def test_gradients_are_finite_at_lock_and_half_turns_and_right_elsewhere(sequence):
    def angles(quaternion):
        return rotations.euler_from_quaternion(quaternion, sequence)

    quaternions = np.vstack([normal(4, 4), np.eye(4), [[1, 0, 1, 0], [1, 0, -1, 0]]])
    jacobians = jax.jit(jax.vmap(jax.jacrev(angles)))(quaternions)
    assert np.isfinite(jacobians).all()
    close(jacobians[0, :, 1], slope(angles, quaternions[0], np.eye(4)[1]), 1e-8)


def test_elementary_turns_compose_as_written():
    first, second, third = (
        rotations.elementary_dcm(*turn) for turn in [(0.1, 3), (0.2, 1), (0.3, 2)]
    )
    close(rotations.compose(third, second, first), scipy_turn([0.1, 0.2, 0.3], "312").as_matrix().T)


@pytest.mark.parametrize("sequence", ["ZYX", "zyx", "331", "32", 321])
def test_only_digits_name_a_sequence(sequence):
    with pytest.raises(InputError, match="string of digits"):
        rotations.dcm_from_euler([0, 0, 0], sequence)


def test_sequences_and_axes_may_come_from_numpy():
    about_z = rotations.elementary_dcm(0.1, np.int64(3))
    close(rotations.dcm_from_euler([0.1, 0, 0], np.str_("321")), about_z)


def test_axes_count_from_one():
    with pytest.raises(InputError, match="1, 2 or 3"):
        rotations.elementary_dcm(0.1, 0)
