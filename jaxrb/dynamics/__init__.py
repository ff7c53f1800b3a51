"""Momentum, energy and Euler's equations, and the classic problems that follow from them."""

from jaxrb.dynamics.euler import (
    angular_acceleration,
    angular_acceleration_about,
    angular_acceleration_principal,
    angular_momentum,
    angular_momentum_about,
    kinetic_energy,
    required_torque,
    required_torque_about,
    required_torque_principal,
)

__all__ = [
    "angular_acceleration",
    "angular_acceleration_about",
    "angular_acceleration_principal",
    "angular_momentum",
    "angular_momentum_about",
    "kinetic_energy",
    "required_torque",
    "required_torque_about",
    "required_torque_principal",
]
