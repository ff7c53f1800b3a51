import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrb import closed_forms
from tests.mechanics import close, matrices, normal, slope, tumble, turns

TS = np.linspace(0, 6, 7)
asymmetric_omega, flip_period = (
    jax.jit(closed_forms.asymmetric_omega),
    jax.jit(closed_forms.flip_period),
)

SPECIAL = {
    "separatrix": ([3, 4, 6], [2, 0.5, 1]),
    "beside the separatrix": ([3, 4, 6], [2 + 1e-13, 0.5, 1]),
    "about the middle axis": ([2, 3, 4], [0, 1, 0]),
    "beside the middle axis": ([2, 3, 4], [1e-9, 1, 0]),
    "about the least axis": ([2, 3, 4], [-1, 0, 0]),
    "oblate": ([2, 2, 3], [1, -0.5, 2]),
    "prolate": ([2, 1, 2], [1, -0.5, 2]),
    "across the symmetry axis": ([2, 2, 3], [1, -0.5, 0]),
    "nearly across it": ([2, 2, 3], [1, -0.5, 1e-13]),
    "sphere": ([2, 2, 2], [1, -0.5, 2]),
    "rest": ([2, 3, 4], [0, 0, 0]),
}


@pytest.mark.parametrize("axial", [0.4, 1.7])
def test_axisymmetric_motion_matches_scipy(axial):
    omega, start = np.array([0.5, -1, 2]), turns(0, None)
    attitudes, rates = tumble(np.diag([1, 1, axial]), omega, TS)
    motion = jax.jit(closed_forms.axisymmetric_motion)(
        1.0, axial, omega, TS, quaternion=start.as_quat(scalar_first=True)
    )
    close(motion.omega, rates, 1e-10)
    close(matrices(motion.quaternion), start.as_matrix() @ attitudes, 1e-10)

    body, space = map(float, closed_forms.axisymmetric_precession(1, axial, omega))
    assert (body > 0) == (axial > 1)
    close(Rotation.from_rotvec([0, 0, 6 * body]).apply(omega), rates[-1], 1e-10)
    momentum = omega * [1, 1, axial]
    swept = Rotation.from_rotvec(6 * space * momentum / np.linalg.norm(momentum))
    close(swept.apply([0, 0, 1]), attitudes[-1][:, 2], 1e-10)


def test_asymmetric_rates_match_scipy_for_any_order_and_signs():
    orders = list(itertools.permutations([1.0, 2.0, 2.6])) * 2
    for moments, omega in zip(np.array(orders), normal(0, 12, 3), strict=True):
        close(asymmetric_omega(moments, omega, TS), tumble(np.diag(moments), omega, TS)[1], 1e-10)


@jax.jit
def end_jacobian(x):
    return jax.jacrev(lambda x: closed_forms.asymmetric_omega(x[:3], x[3:], 2.0))(x)


@pytest.mark.parametrize("name", SPECIAL)
def test_values_and_gradients_at_special_starts(name):
    moments, omega = np.array(SPECIAL[name], dtype=float)
    close(asymmetric_omega(moments, omega, TS), tumble(np.diag(moments), omega, TS)[1], 1e-10)
    x, direction = np.append(moments, omega), normal(1, 6)
    expected = slope(lambda x: tumble(np.diag(x[:3]), x[3:], [2.0])[1][0], x, direction)
    close(end_jacobian(x) @ direction, expected, 1e-6)


@pytest.mark.parametrize("omega", [[0.3, 2, 0.1], [0.1, -2, 0.3]])
def test_the_middle_rate_reverses_after_each_flip_period(omega):
    moments, omega = np.array([1, 2, 2.6]), np.array(omega)
    period = float(flip_period(moments, omega))
    rates = tumble(np.diag(moments), omega, np.linspace(0, 2 * period, 41))[1]
    close(rates[20, 1], -omega[1], 1e-9)
    close(rates[40], omega, 1e-9)
    assert np.count_nonzero(np.diff(np.sign(rates[:, 1]))) == 2


def test_the_separatrix_never_flips():
    moments, omega = np.array([2.0, 3, 4]), np.array([0.0, 1, 0])
    assert flip_period(moments, omega) == flip_period(moments, 0 * omega) == np.inf
    close(asymmetric_omega(moments, omega, 1e6 * TS), np.tile(omega, (7, 1)))
    close(
        asymmetric_omega(np.array([3.0, 4, 6]), np.array([2, 0, 1.0]), 1e6 * TS)[-1],
        [0, 4.5**0.5, 0],
    )
