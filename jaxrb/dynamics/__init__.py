"""Momentum, energy and Euler's equations, and the classic problems that follow from them."""

from jaxrb.dynamics.euler import (
    angular_acceleration,
    angular_acceleration_about,
    angular_acceleration_principal,
    angular_momentum,
    angular_momentum_about,
    gravity_gradient,
    kinetic_energy,
    required_torque,
    required_torque_about,
    required_torque_principal,
)
from jaxrb.dynamics.fixed_axis import (
    bearing_forces,
    fixed_axis_torque,
    pendulum_length,
    pendulum_period,
    pendulum_reaction,
)
from jaxrb.dynamics.spin import (
    Precession,
    Stability,
    fast_top_precession,
    spin_stability,
    steady_precession,
)

__all__ = [
    "Precession",
    "Stability",
    "angular_acceleration",
    "angular_acceleration_about",
    "angular_acceleration_principal",
    "angular_momentum",
    "angular_momentum_about",
    "bearing_forces",
    "fast_top_precession",
    "fixed_axis_torque",
    "gravity_gradient",
    "kinetic_energy",
    "pendulum_length",
    "pendulum_period",
    "pendulum_reaction",
    "required_torque",
    "required_torque_about",
    "required_torque_principal",
    "spin_stability",
    "steady_precession",
]
