import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb

BODY = rb.RigidBody(np.diag([1.0, 2.0, 3.0]))
Z = np.array([0, 0, 3.0])


def about_z(*torques):
    return np.outer(torques, [0, 0, 1])


def spin(ts, control, **options):
    return rb.simulate(BODY, rb.BodyState(), ts, control=control, **options).states.omega[..., 2]


@pytest.mark.parametrize(
    ("times", "torques", "ts", "want"),
    [
        ([0, 1, 1.5], [3, 0, 0], [0, 1, 2], [0, 1, 1]),  # an edge on a requested time
        ([0, 50, 50.01], [0, 3, 0], [0, 10, 100], [0, 0, 0.01]),  # a short pulse in a long run
        ([-5, -1, 9], [30, 3, 30], [0, 1, 2], [0, 1, 2]),  # samples outside the run
        ([0, 1, 1], [3, 30, 6], [0, 0.5, 2], [0, 0.5, 3]),  # a row that lasts no time
    ],
)
def test_held_samples(times, torques, ts, want):
    np.testing.assert_allclose(spin(ts, rb.Sampled(times, about_z(*torques))), want, atol=1e-13)


def test_linear_samples_with_a_jump_from_an_epoch():
    epoch = 1.7e9
    profile = rb.Sampled(epoch + np.array([-1, 2, 2, 4]), about_z(-3, 6, -3, -3), "linear")
    np.testing.assert_allclose(spin(epoch + np.array([0, 1, 3]), profile), [0, 0.5, 1], atol=1e-13)
    np.testing.assert_allclose(profile(epoch + np.array([1.0, 2.0]))[:, 2], [3, -3])


def test_each_member_has_its_own_sample_times():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 2, (70, 6)), axis=1)
    times[:, 0], times[:, -1] = 0, 2
    torques = rng.normal(size=(70, 5))
    got = spin([0, 1, 2], rb.Sampled(times, torques[..., None] * [0, 0, 1]))
    for column, t in enumerate([0, 1, 2]):
        want = (np.diff(np.minimum(times, t)) * torques).sum(1) / 3
        np.testing.assert_allclose(got[:, column], want, atol=1e-13)


def test_a_function_is_read_on_the_right_side_of_its_jumps():
    def pulse(t, state):
        return Z * ((t**2 >= 50**2) & (t**2 <= 50.01**2))

    assert spin([10, 100], pulse, jumps=[50, 50.01])[-1] == pytest.approx(0.01, abs=1e-13)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: (t >= 50) & (t < 50.01),
        lambda t: jnp.abs((100 - 2 * t) / 0.01) < 1,
        lambda t: (jnp.sign(t - 50) - jnp.sign(-50.01 + t)) / 2,
        lambda t: jnp.clip(2 - 200 * jnp.abs(t - 50), 0, 1) * 2 / 3,
    ],
)
def test_a_short_pulse_is_found_in_the_function_itself(pulse):
    assert spin([10, 100], lambda t, state: Z * pulse(t))[-1] == pytest.approx(0.01, abs=1e-11)


class Thruster(rb.torques.BodyFixed):
    until: jax.Array = rb.batched(default=0.0)

    def __call__(self, t, state, *_):
        return jnp.where((t > 1) & (t < self.until), self.torque, 0)


def test_each_member_has_its_own_switch_in_a_torque():
    until = np.array([[1.001], [0.5], [9]])
    body = rb.RigidBody(BODY.inertia, torques=[Thruster(about_z(3, 6), until)])
    run = rb.simulate(body, rb.BodyState(), [0, 4], control=rb.Sampled([0, 2], about_z(0, 3)))
    want = 2 + np.array([[0.001], [0], [3]]) * np.array([[1, 2]])
    np.testing.assert_allclose(run.states.omega[..., -1, 2], want, atol=1e-13)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradient_by_a_switching_time_inside_a_function(mode):
    def final(switch):
        return spin([0, 1, 2], lambda t, state: jnp.where(t < switch, Z, -t * Z))[-1]

    gradient = jax.jit(mode(final))
    for switch, want in (0.7, 1.7), (1.0, 2.0), (3.0, 0):  # 1.0 is also a requested time
        assert gradient(switch) == pytest.approx(want)


def test_a_smooth_pulse_is_found_from_rest():
    def bump(t, state):
        return jnp.array([0, 0, 3.0]) * jnp.exp(-(((t - 50) / 0.2) ** 2))

    assert spin([0, 100], bump)[-1] == pytest.approx(0.2 * np.sqrt(np.pi), abs=1e-9)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradient_by_a_switching_time_and_by_the_final_time(mode):
    def final(times):
        switch, end = times
        profile = rb.Sampled(jnp.stack([0.0, switch]), about_z(3, -6))
        return spin(jnp.stack([0.0, 1.0, end]), profile)[-1]

    gradient = jax.jit(mode(final))
    for switch in 0.7, 1.0:  # the second falls on a requested time
        np.testing.assert_allclose(gradient(jnp.array([switch, 2.0])), [3, -2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.Sampled([0, 1, 2, 3], about_z(1, 2)), "4 times and 2 rows"),
        (lambda: rb.Sampled([0, 1], [1, 2]), r"shape \(\.\.\., n, n\)"),
        (lambda: rb.Sampled([1, 0], about_z(1, 2)), "must increase"),
        (lambda: rb.Sampled([0, 1], about_z(1, np.nan)), "NaN"),
        (lambda: rb.Sampled([0, 1], about_z(1, 2), "cubic"), '"hold" or "linear"'),
        (lambda: spin([0, 2], rb.Sampled([1, 2], about_z(1, 2))), "cover the run"),
        (lambda: spin([0, 2], rb.Sampled([0, 1], about_z(1))), "cover the run"),
        (lambda: spin([0, 2], rb.Sampled([0, 1], about_z(1, 2), "linear")), "cover the run"),
        (lambda: spin([0, 1], rb.Sampled([0], [[1, 2]])), "takes 3 controls"),
        (lambda: spin([0, 1], lambda t, state: Z if t < 1 else -Z), "jnp.where"),
        (lambda: spin([0, 1], lambda t, state: Z * np.sin(t)), "jax.numpy"),
    ],
)
def test_bad_profiles_are_named(build, message):
    with pytest.raises(rb.InputError, match=message):
        build()
