import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrb import InputError, inertia
from tests.mechanics import COUNT, close, cloud, normal, slope, tensor_of, tensors, turns

MASSES, POSITIONS = cloud(0)
COM = MASSES @ POSITIONS / MASSES.sum()
ABOUT_ORIGIN, ABOUT_COM = tensor_of(MASSES, POSITIONS), tensor_of(MASSES, POSITIONS - COM)


def test_parallel_axis_shifts_match_particles():
    close(inertia.shift_from_com(ABOUT_COM, MASSES.sum(), -COM), ABOUT_ORIGIN)
    close(inertia.shift_to_com(ABOUT_ORIGIN, MASSES.sum(), COM), ABOUT_COM)


def test_reexpression_matches_particles_in_the_other_frame():
    dcm = turns(0, None).as_matrix()
    close(inertia.reexpress(ABOUT_ORIGIN, dcm), tensor_of(MASSES, POSITIONS @ dcm.T))


def test_rate_matches_turning_particles():
    omega = normal(1, 3)

    def turned(t):
        return tensor_of(MASSES, Rotation.from_rotvec(omega * t).apply(POSITIONS))

    close(inertia.rate(ABOUT_ORIGIN, omega), slope(turned, 0, 1), 1e-8)


def test_moment_product_and_gyration_about_axes_of_any_length():
    a, b, _ = turns(2, None).as_matrix()
    moment = MASSES @ np.sum(np.cross(POSITIONS, a) ** 2, axis=1)
    close(inertia.moment_about(ABOUT_ORIGIN, 3 * a), moment)
    close(
        inertia.product_about(ABOUT_ORIGIN, 3 * a, b / 2),
        -MASSES @ (POSITIONS @ a * (POSITIONS @ b)),
    )
    close(inertia.radius_of_gyration(ABOUT_ORIGIN, MASSES.sum(), a), np.sqrt(moment / MASSES.sum()))


def test_second_moment_both_ways():
    moment = (MASSES * POSITIONS.T) @ POSITIONS
    close(inertia.second_moment(ABOUT_ORIGIN), moment)
    close(inertia.from_second_moment(moment), ABOUT_ORIGIN)


def test_any_log_cholesky_parameters_are_physical():
    parameters = normal(3, COUNT, 6)
    made = jax.jit(inertia.from_log_cholesky)(parameters)
    least, middle, largest = np.linalg.eigvalsh(made).T
    assert (least + middle > largest).all()
    close(jax.jit(inertia.to_log_cholesky)(made), parameters, 1e-9)


@pytest.mark.parametrize("scale", [1e-20, 1e-9, 1, 1e9, 1e20])
def test_inverse_survives_float32_at_any_scale(scale):
    tensor = scale * ABOUT_ORIGIN
    close(jax.jit(inertia.inverse)(tensor.astype("float32")), np.linalg.inv(tensor), 1e-6)


def test_cad_products_need_a_stated_sign():
    numbers = {"xx": 3, "yy": 3, "zz": 5, "xy": 2, "xz": 0, "yz": 0}
    omega = np.array([1.0, 1, 0])
    close(inertia.from_cad(**numbers, products="integrals") @ omega, [1, 1, 0])
    close(inertia.from_cad(**numbers, products="tensor") @ omega, [5, 5, 0])
    with pytest.raises(TypeError, match="products"):
        inertia.from_cad(**numbers)
    with pytest.raises(InputError, match="integrals"):
        inertia.from_cad(**numbers, products="positive")


def test_six_numbers_are_keywords_never_a_list():
    made = inertia.from_cad(xx=7, xy=1, xz=2, yy=8, yz=3, zz=9, products="tensor")
    close(made, [[7, 1, 2], [1, 8, 3], [2, 3, 9]])
    with pytest.raises(TypeError):
        inertia.from_cad(7, 8, 9, 1, 2, 3, products="tensor")


def test_principal_axes_are_right_handed_and_rebuild_the_tensor():
    batch = tensors(0)
    moments, axes = jax.jit(inertia.principal)(batch)
    close(moments, np.linalg.eigvalsh(batch))
    close(np.linalg.det(axes), 1)
    close(jax.jit(inertia.from_moments)(moments, axes), batch)
    outer = np.asarray(axes)[..., ::2]
    assert (outer.max(axis=1) >= -outer.min(axis=1)).all()


@jax.jit
def principal_change(tensor, change):
    return jax.jvp(inertia.principal, (tensor,), (change,))[1]


def test_principal_derivatives_match_differences():
    change = tensors(9, 1)[0]
    for n, found in enumerate(principal_change(ABOUT_COM, change)):
        close(found, slope(lambda x, n=n: inertia.principal(x)[n], ABOUT_COM, change), 1e-7)


def test_repeated_moments_have_sound_derivatives():
    tensor, xz = np.diag([2.0, 2, 3]), np.array([[0.0, 0, 1], [0, 0, 0], [1, 0, 0]])
    moments, axes = principal_change(tensor, xz)
    close(axes[:, 2], [1, 0, 0])
    close(moments, 0)
    close(jax.jit(jax.grad(lambda x: inertia.principal(x).axes[0, 2]))(tensor), xz / 2)


@pytest.mark.parametrize("moments", [(2, 2, 3), (1, 2, 2), (2, 2, 2)])
def test_repeated_moments_in_any_frame_share_their_derivative(moments):
    turn, change = turns(4, None).as_matrix(), tensors(9, 1)[0]
    tensor = turn @ np.diag(moments) @ turn.T
    found = principal_change(tensor, change)
    assert np.abs(found.axes).max() < 100
    close(found.moments.sum(), change.trace())
    if len(set(moments)) == 2:
        close(found.moments, slope(np.linalg.eigvalsh, tensor, change, 1e-8), 1e-6)


def test_classification_is_relative():
    shapes = inertia.Shape
    cases = {
        (2, 2, 2): shapes.SPHERICAL,
        (1, 2, 2): shapes.PROLATE,
        (2, 2, 3): shapes.OBLATE,
        (2, 3, 4): shapes.ASYMMETRIC,
    }
    turn = turns(5).as_matrix()
    for moments, shape in cases.items():
        batch = 1e-12 * turn @ np.diag(moments) @ turn.mT
        assert (jax.jit(inertia.classify)(batch) == int(shape)).all()
    assert inertia.classify(np.diag([2, 2.01, 3]), rtol=0.01) == shapes.OBLATE


def test_the_triangle_test_is_on_principal_moments():
    tensor = [[2, 0.9, 0], [0.9, 2, 0], [0, 0, 1]]
    assert not inertia.is_physical(tensor)
    with pytest.raises(InputError, match=r"member 1 has the principal moments \(1, 1.1, 2.9\)"):
        inertia.check([np.eye(3), tensor])


@pytest.mark.parametrize("moments", [(1, 2, 3), (0, 1, 1), (0, 0, 0)])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_flat_and_thin_bodies_pass_in_any_frame(moments, scale, dtype):
    turn = turns(6, 1000).as_matrix()
    batch = (scale * turn @ np.diag(moments) @ turn.mT).astype(dtype)
    assert jax.jit(inertia.is_physical)(batch).all()
    inertia.check(batch)


def test_validity_agrees_with_eigenvalues():
    noise = normal(7, 1000, 3, 3)
    batch = 1e-9 * (noise + noise.mT + normal(8, 1000, 1, 1) * 10 * np.eye(3))
    least, middle, largest = np.linalg.eigvalsh(batch).T
    expected = least + middle >= largest
    assert 100 < expected.sum() < 900
    np.testing.assert_array_equal(jax.jit(inertia.is_physical)(batch), expected)


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        ([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], "not symmetric"),
        (np.diag([1, np.nan, 1]), "NaN"),
        (np.diag([1, np.inf, 1]), "infinity"),
        (-np.eye(3), r"\(-1, -1, -1\)"),
        (np.diag([1, 0, -1]), r"\(-1, 0, 1\)"),
    ],
)
def test_faults_are_named(tensor, message):
    assert not inertia.is_physical(tensor)
    with pytest.raises(InputError, match=message):
        inertia.check(tensor)
