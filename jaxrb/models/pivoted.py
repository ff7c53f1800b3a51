"""A heavy body held at a fixed point: on a pivot, like a top, or on a hinge, like a pendulum."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb import dynamics
from jaxrb._arrays import broadcasting, dot, is_concrete, unit
from jaxrb._types import Scalar, Tensor, Vector
from jaxrb.errors import InputError
from jaxrb.inertia import moment_about, shift_from_com
from jaxrb.inertia.validity import require
from jaxrb.kinematics import quaternion_rate
from jaxrb.models.base import State, batched
from jaxrb.models.body import BodyState
from jaxrb.models.checks import SLACK, CheckedModel, check_axes, check_inertia, check_sign
from jaxrb.models.members import over_members
from jaxrb.models.torques import Gravity, add_loads, as_loads
from jaxrb.rotations import quaternion_from_axis_angle, to_inertial

__all__ = ["HingeState", "HingedBody", "PivotedBody"]


class _HeavyBody(CheckedModel):
    """What a pivot and a hinge share."""

    inertia: Tensor = batched(3, 3)
    mass: Scalar = batched()
    com: Vector = batched(3)
    gravity: Vector = batched(3)

    @property
    def pivot_inertia(self) -> Tensor:
        """The inertia [kg m²] about the fixed point, in body axes."""
        return shift_from_com(self.inertia, self.mass, self.com)

    def _check_parameters(self) -> None:
        check_inertia(self, invertible=False)
        check_sign(self, "mass", zero=False)

    def body_state(self, state: Any) -> BodyState:
        """The attitude and body rate at `state`."""
        return state

    @property
    def _weight(self) -> Callable[..., Array]:
        return Gravity(self.mass, self.com, self.gravity)

    def energy(self, state: Any) -> Scalar:
        """The kinetic energy [J], plus the potential of gravity, which is 0 at the fixed point."""
        return over_members(_HeavyBody._energy, self, self.body_state(state))

    def angular_momentum(self, state: Any) -> Vector:
        """The angular momentum [N m s] about the fixed point, in inertial axes."""
        body = self.body_state(state)
        return to_inertial(
            body.quaternion, dynamics.angular_momentum(self.pivot_inertia, body.omega)
        )

    def _energy(self, body: BodyState) -> Array:
        potential = -self.mass * dot(self.gravity, to_inertial(body.quaternion, self.com))
        return dynamics.kinetic_energy(self.pivot_inertia, body.omega) + potential


class PivotedBody(_HeavyBody):
    """A body on a ball joint. The control is a torque [N m] about the pivot, in body axes.

    `inertia` [kg m²] is about the mass centre, which lies at `com` [m] from the pivot; both are in
    body axes. `gravity` [m/s²] is in inertial axes, such as (0, 0, −9.81) where z points up.
    """

    torques: tuple[Callable[..., Any], ...] = eqx.field(converter=as_loads, default=())

    state_type = BodyState

    def _check_parameters(self) -> None:
        super()._check_parameters()
        require(self.pivot_inertia, "The inertia about the pivot", rtol=SLACK, invertible=True)

    @property
    def control_size(self) -> int:
        return 3

    def derivative(self, t: Scalar, state: BodyState, control: Vector) -> BodyState:
        torque = add_loads(control, (self._weight, *self.torques), t, state, self.inertia)
        return BodyState(
            quaternion_rate(state.quaternion, state.omega),
            dynamics.angular_acceleration(self.pivot_inertia, state.omega, torque),
        )


class HingeState(State):
    """The unwrapped `angle` [rad] about the hinge, and its `rate` [rad/s]."""

    angle: Scalar = batched()
    rate: Scalar = batched()


@broadcasting
def _on_hinge(axis: Vector, angle: Scalar, rate: Scalar) -> BodyState:
    return BodyState(quaternion_from_axis_angle(axis, angle), rate * unit(axis))


class HingedBody(_HeavyBody):
    """A `PivotedBody` that can turn only about `axis`. The control is the torque [N m] about it.

    Body and inertial axes coincide at angle 0. Each of `torques` is given the `body_state`, and
    its component along the axis counts.
    """

    axis: Vector = batched(3)
    torques: tuple[Callable[..., Any], ...] = eqx.field(converter=as_loads, default=())

    state_type = HingeState

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_axes(self, "axis")
        moment = moment_about(self.pivot_inertia, self.axis)
        if is_concrete(moment) and not (np.asarray(moment) > 0).all():
            raise InputError("HingedBody has no moment about its axis. Check `axis` and `com`.")

    @property
    def control_size(self) -> int:
        return 1

    def body_state(self, state: HingeState) -> BodyState:
        """The attitude and body rate at `state`."""
        return _on_hinge(self.axis, state.angle, state.rate)

    def derivative(self, t: Scalar, state: HingeState, control: Float[Array, " 1"]) -> HingeState:
        axis, loads = unit(self.axis), (self._weight, *self.torques)
        outside = add_loads(
            jnp.zeros(3, control.dtype), loads, t, self.body_state(state), self.inertia
        )
        torque = control[0] + dot(axis, outside)
        return HingeState(state.rate, torque * (1 / moment_about(self.pivot_inertia, axis)))
