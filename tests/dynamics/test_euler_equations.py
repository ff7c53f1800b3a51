"""The reference is Newton's law, summed over the particles of a rigid cloud."""

import numpy as np

from jaxrb import dynamics
from tests.mechanics import close, cloud, normal, tensor_of

MASSES, POSITIONS = cloud(0)
MASS, COM = MASSES.sum(), MASSES @ POSITIONS / MASSES.sum()
ABOUT_ORIGIN, ABOUT_COM = tensor_of(MASSES, POSITIONS), tensor_of(MASSES, POSITIONS - COM)
OMEGA, OMEGA_DOT, ORIGIN_MOTION, STORED = normal(3, 4, 3)


def accelerations(omega, omega_dot, positions=POSITIONS):
    return np.cross(omega_dot, positions) + np.cross(omega, np.cross(omega, positions))


def moment(per_mass, positions=POSITIONS):
    return MASSES @ np.cross(positions, per_mass)


def test_momentum_and_energy_about_a_pivot():
    velocities = np.cross(OMEGA, POSITIONS)
    close(dynamics.angular_momentum(ABOUT_ORIGIN, OMEGA), moment(velocities))
    close(dynamics.kinetic_energy(ABOUT_ORIGIN, OMEGA), MASSES @ np.sum(velocities**2, axis=1) / 2)


def test_momentum_about_any_point():
    velocities = ORIGIN_MOTION + np.cross(OMEGA, POSITIONS - COM)
    found = dynamics.angular_momentum_about(ABOUT_COM, OMEGA, MASS, COM, ORIGIN_MOTION)
    close(found, moment(velocities))


def test_about_a_pivot_with_stored_momentum():
    torque = moment(accelerations(OMEGA, OMEGA_DOT)) + np.cross(OMEGA, STORED)
    close(dynamics.required_torque(ABOUT_ORIGIN, OMEGA, OMEGA_DOT, stored=STORED), torque)
    close(dynamics.angular_acceleration(ABOUT_ORIGIN, OMEGA, torque, stored=STORED), OMEGA_DOT)


def test_in_principal_axes():
    moments, axes = np.linalg.eigh(ABOUT_COM)
    positions = (POSITIONS - COM) @ axes
    torque = moment(accelerations(OMEGA, OMEGA_DOT, positions), positions)
    close(dynamics.required_torque_principal(moments, OMEGA, OMEGA_DOT), torque)
    close(dynamics.angular_acceleration_principal(moments, OMEGA, torque), OMEGA_DOT)


def test_about_an_accelerating_point():
    torque = moment(ORIGIN_MOTION + accelerations(OMEGA, OMEGA_DOT))
    point = MASS, COM, ORIGIN_MOTION
    close(dynamics.required_torque_about(ABOUT_ORIGIN, OMEGA, OMEGA_DOT, *point), torque)
    close(dynamics.angular_acceleration_about(ABOUT_ORIGIN, OMEGA, torque, *point), OMEGA_DOT)


def test_gravity_gradient_matches_the_pull_on_each_particle():
    position = 1e4 * normal(4, 3)
    places = position + POSITIONS - COM
    pulls = -4e14 * places / np.linalg.norm(places, axis=1, keepdims=True) ** 3
    close(
        dynamics.gravity_gradient(ABOUT_COM, position, 4e14), moment(pulls, POSITIONS - COM), 1e-3
    )


def test_fixed_axis_couples_and_drive_torque():
    (i13, i23, i33), rate, acceleration = ABOUT_ORIGIN[2], 3.0, 0.7
    torque = dynamics.fixed_axis_torque(ABOUT_ORIGIN, rate, acceleration)
    close(torque, moment(accelerations([0, 0, rate], [0, 0, acceleration])))
    couples = [i13 * acceleration - i23 * rate**2, i23 * acceleration + i13 * rate**2]
    close(torque, [*couples, i33 * acceleration])


def test_bearings_supply_the_force_and_the_couples():
    gravity, places = normal(5, 3), np.array([[0, 0, -0.4], [0, 0, 1.1]])
    forces = dynamics.bearing_forces(ABOUT_ORIGIN, 3, 0.7, MASS, COM, places[:, 2], gravity=gravity)
    needed = accelerations([0, 0, 3], [0, 0, 0.7]) - gravity
    close(forces.sum(axis=0), MASSES @ needed)
    close(np.cross(places, forces).sum(axis=0)[:2], moment(needed)[:2])
    assert forces[1, 2] == 0
