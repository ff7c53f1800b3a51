"""Random bodies and independent references for the tests of the mechanics."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

COUNT = 64  # One batch size everywhere, so that compiled operations are reused.


def close(actual, expected, tol=1e-12):
    """Equal to `tol` times the size of the largest expected value, or to `tol` if that is 0."""
    assert np.isfinite(actual).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (np.abs(expected).max() or 1))


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def turns(seed, count=COUNT):
    return Rotation.random(count, rng=seed)


def tensor_of(masses, positions):
    """The inertia of particles about the origin, from its definition."""
    squares = np.sum(positions**2, axis=-1)
    return np.sum(masses * squares) * np.eye(3) - (masses * positions.T) @ positions


def cloud(seed):
    """The masses and positions of a few particles, whose mass centre is off the origin."""
    return np.exp(normal(seed, 6) / 2), normal(seed + 1, 6, 3) + np.array([0.3, -0.5, 0.4])


def tensors(seed, count=COUNT):
    return np.array([tensor_of(*cloud(seed + 2 * n)) for n in range(count)])


def slope(function, x, direction, step=1e-6):
    """The central difference of `function` along `direction`."""
    ahead, behind = (np.asarray(function(x + s * direction)) for s in (step, -step))
    return (ahead - behind) / (2 * step)


def tumble(inertia, omega, ts, torque=lambda t, dcm_nb, omega: 0):
    """Active rotation matrices and body rates at `ts`, by SciPy, from the identity."""

    def rate(t, y):
        matrix, w = y[:9].reshape(3, 3), y[9:]
        w_dot = np.linalg.solve(inertia, torque(t, matrix, w) - np.cross(w, inertia @ w))
        return np.append(np.cross(matrix, w), w_dot)

    start = np.append(np.eye(3), omega)
    y = solve_ivp(rate, (0, ts[-1]), start, "DOP853", ts, rtol=1e-13, atol=1e-14).y.T
    return y[:, :9].reshape(-1, 3, 3), y[:, 9:]


def matrices(quaternion):
    """Active rotation matrices, by SciPy."""
    return Rotation.from_quat(np.array(quaternion), scalar_first=True).as_matrix()
