import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


def _bodies(count, seed=0):
    """Random full tensors, attitudes, rates and torques."""
    rng = np.random.default_rng(seed)
    second = rng.uniform(0.2, 1, (count, 3)) ** 2
    axes = Rotation.random(count, rng=rng).as_matrix()
    inertia = np.einsum("nij,nj,nkj->nik", axes, second.sum(1, keepdims=True) - second, axes)
    quaternion = Rotation.random(count, rng=rng).as_quat()
    return inertia, quaternion, rng.normal(size=(count, 3)), 0.02 * rng.normal(size=(count, 3))


def _scipy_body(inertia, quaternion, omega, torque, ts):
    """(len(ts), 7) states from equations that share nothing with jaxrb. `torque` is a function."""

    def rate(t, y):
        q, w = y[:4], y[4:]
        turning = np.append(-q[1:] @ w, q[0] * w + np.cross(q[1:], w)) / 2
        return np.append(turning, np.linalg.solve(inertia, torque(t, w) - np.cross(w, inertia @ w)))

    y0 = np.append(quaternion, omega)
    return solve_ivp(rate, (ts[0], ts[-1]), y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


@pytest.fixture(scope="session")
def bodies():
    return _bodies


@pytest.fixture(scope="session")
def scipy_body():
    return _scipy_body
