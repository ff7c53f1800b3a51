"""The dual-gimbal gyroscope.

The outer frame turns by φ about inertial z, the inner frame by θ about the outer's x, and the rotor
by ψ about the inner's z: the Euler sequence "313". Gimbal axes are those of the inner frame.
"""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb._types import Scalar, Vector
from jaxrb.errors import InputError
from jaxrb.models.base import State, batched
from jaxrb.models.checks import CheckedModel, check_sign

__all__ = ["Gimbal", "GimbalState"]

_Pair = Float[Array, "... 2"]


class GimbalState(State):
    """The unwrapped `angles` (φ, θ) [rad], their `rates`, and the rotor's `spin` ψ' [rad/s]."""

    angles: _Pair = batched(2)
    rates: _Pair = batched(2)
    spin: Scalar = batched()


class Gimbal(CheckedModel):
    """A balanced rotor in two frames. The controls are the motor torques [N m] about φ and θ.

    `outer_inertia` is about inertial z, `inner_inertia` is (Ix, Iy, Iz) in gimbal axes, and
    `rotor_inertia` is (transverse, spin), all in kg m² about the common centre.

    `spin` is "free" for a rotor that coasts, "held" for one whose motor keeps ψ' constant, or
    "driven" for one whose motor torque is a third control. `viscous_friction` [N m s] opposes φ'
    and θ', and `rotor_friction` opposes ψ'.
    """

    outer_inertia: Scalar = batched()
    inner_inertia: Vector = batched(3)
    rotor_inertia: _Pair = batched(2)
    spin: Literal["free", "held", "driven"] = eqx.field(static=True, default="free")
    viscous_friction: _Pair | None = batched(2, default=None)
    rotor_friction: Scalar | None = batched(default=None)

    state_type = GimbalState

    def _check_parameters(self) -> None:
        if self.spin not in ("free", "held", "driven"):
            raise InputError(f'spin={self.spin!r} is unknown. Say "free", "held" or "driven".')
        check_sign(self, "rotor_inertia", zero=False)
        check_sign(self, "outer_inertia", "inner_inertia", zero=True)
        check_sign(self, "viscous_friction", "rotor_friction", zero=True)

    @property
    def control_size(self) -> int:
        return 3 if self.spin == "driven" else 2

    def _terms(self, state: GimbalState) -> tuple[Array, Array, Array, Array]:
        """Lagrange's equations, for one member, as A φ'' + Is r' cos θ + a and B θ'' + b.

        Returns A, B, a and b, with friction. The rotor's axial rate is r = ψ' + φ' cos θ.
        """
        (ix, iy, iz), (transverse, axial) = self.inner_inertia, self.rotor_inertia
        (p, n), sine, cosine = state.rates, jnp.sin(state.angles[1]), jnp.cos(state.angles[1])
        outer = self.outer_inertia + (iy + transverse) * sine**2 + iz * cosine**2
        unbalance = (iy + transverse - iz) * cosine * p
        momentum = axial * (state.spin + p * cosine)
        a, b = (2 * unbalance - momentum) * sine * n, (momentum - unbalance) * sine * p
        if self.viscous_friction is not None:
            a, b = a + self.viscous_friction[0] * p, b + self.viscous_friction[1] * n
        return outer, ix + transverse, a, b

    def derivative(self, t: Scalar, state: GimbalState, control: Float[Array, " m"]) -> GimbalState:
        outer, inner, a, b = self._terms(state)
        axial, theta = self.rotor_inertia[1], state.angles[1]
        cosine, tilt = jnp.cos(theta), state.rates[0] * state.rates[1] * jnp.sin(theta)
        if self.spin == "held":
            p_dot = (control[0] - a + axial * tilt * cosine) / (outer + axial * cosine**2)
            spin_dot = jnp.zeros_like(p_dot)
        else:
            torque = control[2] if self.spin == "driven" else 0.0
            if self.rotor_friction is not None:
                torque = torque - self.rotor_friction * state.spin
            p_dot = (control[0] - a - torque * cosine) / outer
            spin_dot = torque * (1 / axial) - p_dot * cosine + tilt
        n_dot = (control[1] - b) * (1 / inner)
        return GimbalState(state.rates, jnp.stack([p_dot, n_dot]), spin_dot)
