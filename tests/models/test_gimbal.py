import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.mechanics import close, normal

JO, (IX, IY, IZ), IT, IS = 0.7, (0.2, 0.3, 0.4), 0.5, 0.9
FRICTION = np.array([0.1, 0.2, 0.05])
ANGLES, RATES, TORQUES = normal(0, 3, 3)
STATE = rb.GimbalState(ANGLES[:2], RATES[:2], RATES[2])


def gimbal(spin):
    return rb.Gimbal(JO, (IX, IY, IZ), (IT, IS), spin, FRICTION[:2], FRICTION[2])


def lagrangian(angles, rates):
    (p, n, s), sine, cosine = rates, jnp.sin(angles[1]), jnp.cos(angles[1])
    about_z = JO + (IY + IT) * sine**2 + IZ * cosine**2
    return (about_z * p**2 + (IX + IT) * n**2 + IS * (s + p * cosine) ** 2) / 2


@jax.jit
def lagrange_torques(accelerations):
    _, change = jax.jvp(jax.grad(lagrangian, 1), (ANGLES, RATES), (RATES, accelerations))
    return change - jax.grad(lagrangian)(ANGLES, RATES) + FRICTION * RATES


@pytest.mark.parametrize("spin", ["free", "held", "driven"])
def test_forward_and_inverse_obey_the_lagrangian(spin):
    model = gimbal(spin)
    rate = model.derivative(0.0, STATE, TORQUES[: model.control_size])
    needed = lagrange_torques(np.append(rate.rates, rate.spin))
    close(needed[: model.control_size], TORQUES[: model.control_size])
    close(rate.angles, RATES[:2])
    if spin != "driven":
        close(needed[2] if spin == "free" else rate.spin, 0)
        close(model.motor_torques(STATE, rate.rates), needed)
    close(model.motor_torques(STATE, rate.rates, rate.spin), needed)


def test_energy_and_momentum_are_the_lagrangians():
    close(gimbal("free").energy(STATE), lagrangian(ANGLES, RATES))
    close(gimbal("free").angular_momentum(STATE)[2], jax.grad(lagrangian, 1)(ANGLES, RATES)[0])


def test_the_torque_on_the_rotor_in_massless_frames():
    theta, p, n, s, p_dot, n_dot, s_dot = normal(1, 7, 20)
    sine, cosine = np.sin(theta), np.cos(theta)
    r, r_dot = s + p * cosine, s_dot + p_dot * cosine - p * n * sine
    l1 = IT * n_dot + IS * p * r * sine - IT * p**2 * sine * cosine
    l2 = IT * (p_dot * sine + 2 * p * n * cosine) - IS * n * r
    l3 = IS * r_dot

    model = rb.Gimbal(0, (0, 0, 0), (IT, IS), "driven")
    motion = rb.GimbalState(np.c_[p, theta], np.c_[p, n], s), np.c_[p_dot, n_dot], s_dot
    close(jax.jit(rb.Gimbal.rotor_torque)(model, *motion), np.c_[l1, l2, l3])
    close(jax.jit(rb.Gimbal.motor_torques)(model, *motion), np.c_[l2 * sine + l3 * cosine, l1, l3])
