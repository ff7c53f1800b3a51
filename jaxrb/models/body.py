"""The rigid body that turns about its mass centre."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrb import dynamics
from jaxrb._types import Quaternion, Scalar, Tensor, Vector
from jaxrb.kinematics import quaternion_rate
from jaxrb.models.base import State, batched
from jaxrb.models.checks import CheckedModel, check_inertia
from jaxrb.models.torques import add_loads, as_loads
from jaxrb.rotations import to_inertial

__all__ = ["BodyState", "RigidBody"]


class AttitudeState(State):
    """A state that begins with an attitude and a body rate: the identity and rest by default."""

    quaternion: Quaternion = batched(4, default=None)
    omega: Vector = batched(3, default=None)

    def __post_init__(self) -> None:
        self._fill(quaternion=(1, 0, 0, 0), omega=(0, 0, 0))

    def _fill(self, **defaults: tuple[int, ...]) -> None:
        """Set the fields that were left out, in the dtype of those that were given."""
        given = (getattr(value, "dtype", int) for value in vars(self).values())
        dtype = next((kind for kind in given if jnp.issubdtype(kind, jnp.floating)), float)
        for name, default in defaults.items():
            if getattr(self, name) is None:
                setattr(self, name, np.array(default, dtype))


class BodyState(AttitudeState):
    """The attitude `quaternion` (the identity by default) and the body rate `omega` (rest)."""


class RigidBody(CheckedModel):
    """I ω' = u + Σ torques − ω × I ω, where the control u is a torque [N m] in body axes.

    `inertia` [kg m²] is about the mass centre, in body axes. `torques` holds members of
    `jaxrb.torques`, and functions `(t, state) -> torque in body axes`.
    """

    inertia: Tensor = batched(3, 3)
    torques: tuple[Callable[..., Any], ...] = eqx.field(converter=as_loads, default=())

    state_type = BodyState

    def _check_parameters(self) -> None:
        check_inertia(self)

    @property
    def control_size(self) -> int:
        return 3

    def derivative(self, t: Scalar, state: BodyState, control: Vector) -> BodyState:
        torque = add_loads(control, self.torques, t, state, self.inertia)
        return BodyState(
            quaternion_rate(state.quaternion, state.omega),
            dynamics.angular_acceleration(self.inertia, state.omega, torque),
        )

    def energy(self, state: BodyState) -> Scalar:
        """The kinetic energy [J]."""
        return dynamics.kinetic_energy(self.inertia, state.omega)

    def angular_momentum(self, state: BodyState) -> Vector:
        """The angular momentum [N m s] about the mass centre, in inertial axes."""
        return to_inertial(state.quaternion, dynamics.angular_momentum(self.inertia, state.omega))
