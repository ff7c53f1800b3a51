import jax
import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

from jaxrb import dynamics
from jaxrb.dynamics.elliptic import jacobi, quarter_period
from tests.mechanics import close, slope, tumble

G = 9.80665


@pytest.mark.parametrize("complement", [1, 0.999, 0.5, 1e-3, 2.0**-26, 0])
def test_elliptic_functions_match_scipy(complement):
    u = np.linspace(-30, 30, 41)
    found = jax.jit(jax.vmap(jacobi, (0, None), 1))(u, float(complement))
    close(found, np.array(special.ellipj(u, 1 - complement)[:3]), 1e-9)


def test_the_quarter_period_keeps_its_digits_beside_m_equal_to_one():
    complements = np.array([1, 0.3, 1e-8, 1e-30, 1e-300, 0])
    found = jax.jit(jax.vmap(quarter_period))(complements)
    np.testing.assert_allclose(found, special.ellipkm1(complements), rtol=1e-14)


def test_a_rod_swings_like_two_thirds_of_its_length():
    rod = 2 * 1.5**2 / 3, 2, 0.75
    close(dynamics.pendulum_length(*rod), 1)
    close(dynamics.pendulum_period(*rod), 2 * np.pi / np.sqrt(G))
    close(dynamics.pendulum_period(*rod, gravity=1.62), 2 * np.pi / np.sqrt(1.62))
    # Let go from level, the hinge bears a quarter of the weight, and 5/2 of it at the bottom.
    close(dynamics.pendulum_reaction(*rod, np.pi / 2, 0), [0, 2 * G / 4])
    close(dynamics.pendulum_reaction(*rod, 0, np.sqrt(2 * G)), [5 * G, 0])


@pytest.mark.parametrize("amplitude", [0.1, 2.0, 3.1])
def test_the_exact_period_matches_a_swing(amplitude):
    swing = solve_ivp(
        lambda t, y: [y[1], -2 * G * 0.3 / 0.5 * np.sin(y[0])],
        (0, 3),
        [amplitude, 0],
        "DOP853",
        events=lambda t, y: y[0],
        rtol=1e-12,
        atol=1e-13,
    )
    close(
        dynamics.pendulum_period(0.5, 2, 0.3, amplitude=amplitude), 4 * swing.t_events[0][0], 1e-9
    )


def test_stability_matches_the_linearised_equations():
    moments = np.array([3.0, 2.0, 4.0])
    found = dynamics.spin_stability(moments, -5)
    assert found.stable.tolist() == [False, True, True]
    for n, axis in enumerate(np.eye(3)):
        jacobian = [
            slope(lambda w: np.cross(moments * w, w) / moments, -5 * axis, e) for e in np.eye(3)
        ]
        roots = np.linalg.eigvals(jacobian)
        close(
            [found.growth_rate[n], found.wobble_frequency[n]],
            [roots.real.max(), roots.imag.max()],
            1e-8,
        )


def test_stability_where_moments_repeat():
    assert dynamics.spin_stability([2, 2 + 4e-16, 3], 1).stable.tolist() == [False, False, True]
    assert dynamics.spin_stability([2, 2, 2], 1).stable.all()
    wobble = jax.jit(jax.grad(lambda m: dynamics.spin_stability(m, 1).wobble_frequency[2]))
    close(wobble(np.array([2.0, 2, 3])), [-3 / 8, -3 / 8, 1 / 2])


@pytest.mark.parametrize(("tilt", "axial_rate"), [(0.5, 40), (2.0, -40)])
@pytest.mark.parametrize("branch", ["slow", "fast"])
def test_a_top_started_at_a_steady_rate_holds_its_tilt(tilt, axial_rate, branch):
    rate = float(
        getattr(dynamics.steady_precession(0.02, 0.01, 0.5, 0.1, axial_rate, tilt), branch)
    )
    up = np.array([0, np.sin(tilt), np.cos(tilt)])
    attitudes, _ = tumble(
        np.diag([0.02, 0.02, 0.01]),
        [0, rate * up[1], axial_rate],
        [0.2],
        lambda t, matrix, omega: np.cross([0, 0, 0.1], -0.5 * G * up @ matrix),
    )
    axis = attitudes[0][:, 2]
    close(axis @ up, np.cos(tilt), 1e-10)
    close(axis[0], np.sin(tilt) * np.sin(0.2 * rate), 1e-10)


def test_the_fast_spin_limit_and_the_top_that_is_too_slow():
    limit = dynamics.fast_top_precession(0.01, 0.5, 0.1, 1e6)
    close(limit, 0.5 * G * 0.1 / (0.01 * 1e6))
    close(dynamics.steady_precession(0.02, 0.01, 0.5, 0.1, 1e6, 0.5).slow, limit, 1e-9)
    assert np.isnan(dynamics.steady_precession(0.02, 0.01, 0.5, 0.1, 10, 0.5)).all()
