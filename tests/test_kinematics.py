import numpy as np
from scipy.spatial.transform import Rotation

from jaxrb import kinematics
from tests.mechanics import COUNT, close, normal, slope, turns

OMEGA = normal(0, COUNT, 3)


def value_and_rate(describe):
    """A description of attitudes that turn at OMEGA, and its rate by differences."""

    def at(t):
        return describe(turns(0) * Rotation.from_rotvec(OMEGA * t))

    return at(0), slope(at, 0, 1)


def test_quaternion_rate_both_ways():
    quaternion, rate = value_and_rate(lambda turn: turn.as_quat(scalar_first=True))
    close(kinematics.quaternion_rate(quaternion, OMEGA), rate, 1e-9)
    close(kinematics.omega_from_quaternion_rate(2 * quaternion, 2 * rate), OMEGA, 1e-9)


def test_dcm_rate_both_ways():
    dcm, rate = value_and_rate(lambda turn: turn.as_matrix().mT)
    close(kinematics.dcm_rate(dcm, OMEGA), rate, 1e-9)
    close(kinematics.omega_from_dcm_rate(dcm, rate), OMEGA, 1e-9)


def test_mrp_rate():
    mrp, rate = value_and_rate(Rotation.as_mrp)
    close(kinematics.mrp_rate(mrp, OMEGA), rate, 1e-9)


def test_a_point_in_a_moving_frame_matches_its_inertial_path():
    r, v, a, omega, omega_dot, origin_v, origin_a = normal(1, 7, 3)

    def path(t):
        frame = Rotation.from_rotvec(omega * t + omega_dot * t**2 / 2)
        return origin_v * t + origin_a * t**2 / 2 + frame.apply(r + v * t + a * t**2 / 2)

    close(kinematics.point_velocity(r, v, omega, origin_velocity=origin_v), slope(path, 0, 1), 1e-9)
    close(kinematics.transport(r, v, omega), slope(path, 0, 1) - origin_v, 1e-9)
    terms = kinematics.point_acceleration(r, v, a, omega, omega_dot, origin_acceleration=origin_a)
    close(terms.total, (path(1e-4) - 2 * path(0) + path(-1e-4)) / 1e-8, 1e-6)


def test_the_terms_for_a_walker_on_a_turntable():
    terms = kinematics.point_acceleration([2, 0, 0], [1, 0, 0], [7, 0, 0], [0, 0, 3], [0, 0, 5])
    close(np.array(terms), [[0, 0, 0], [7, 0, 0], [0, 6, 0], [-18, 0, 0], [0, 10, 0]])
