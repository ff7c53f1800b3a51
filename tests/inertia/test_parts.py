import jax
import numpy as np
import pytest
import trimesh

from jaxrb import InputError, inertia, rotations
from tests.mechanics import close, cloud, normal, slope, tensor_of, turns

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def integrate(place):
    """The mass centre and inertia of a body of mass 2, by quadrature over the unit cube.

    `place(u, v, w)` gives the coordinates of a point and the density there.
    """
    u, v, w = np.meshgrid(*[(NODES + 1) / 2] * 3)
    *coordinates, density = np.broadcast_arrays(*place(u, v, w), u)[:4]
    masses = (density * np.einsum("i,j,k->ijk", WEIGHTS, WEIGHTS, WEIGHTS)).ravel()
    masses, positions = 2 * masses / masses.sum(), np.reshape(coordinates, (3, -1)).T
    com = masses @ positions / 2
    return com, tensor_of(masses, positions - com)


def polar(r, turn, z, density):
    return r * np.cos(2 * np.pi * turn), r * np.sin(2 * np.pi * turn), z, density


def spherical(r, turn, level, scale=(1, 1, 1)):
    z = 2 * level - 1
    x, y, z, density = polar(r * np.sqrt(1 - z**2), turn, r * z, r**2)
    return scale[0] * x, scale[1] * y, scale[2] * z, density


SOLIDS = {
    "box": (
        lambda: inertia.box(2, [1, 2, 3]),
        lambda u, v, w: (u - 0.5, 2 * v - 1, 3 * w - 1.5, 1),
    ),
    "sphere": (lambda: inertia.sphere(2, 3), lambda u, v, w: spherical(3 * u, v, w)),
    "thin shell": (lambda: inertia.shell(2, 3), lambda u, v, w: spherical(3, v, w)),
    "shell": (lambda: inertia.shell(2, 3, inner_radius=2), lambda u, v, w: spherical(2 + u, v, w)),
    "ellipsoid": (lambda: inertia.ellipsoid(2, [1, 2, 3]), lambda *p: spherical(*p, (1, 2, 3))),
    "cylinder": (lambda: inertia.cylinder(2, 3, 4), lambda u, v, w: polar(3 * u, v, 4 * w - 2, u)),
    "thin tube": (lambda: inertia.tube(2, 3, 4), lambda u, v, w: polar(3, v, 4 * w - 2, 1)),
    "tube": (
        lambda: inertia.tube(2, 3, 4, inner_radius=2),
        lambda u, v, w: polar(2 + u, v, 4 * w - 2, 2 + u),
    ),
    "cone": (
        lambda: inertia.cone(2, 3, 4),
        lambda u, v, w: polar(3 * u * w, v, 4 - 4 * w, u * w**2),
    ),
    "rod": (lambda: inertia.rod(2, 4), lambda u, v, w: (0, 0, 4 * w - 2, 1)),
    "disc": (lambda: inertia.disc(2, 3), lambda u, v, w: polar(3 * u, v, 0, u)),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_solids_match_quadrature(name):
    make, place = SOLIDS[name]
    solid, (com, tensor) = make(), integrate(place)
    assert solid.mass == 2
    np.testing.assert_allclose(solid.com, com, atol=1e-12)
    close(solid.inertia, tensor)


def same(found, expected, tol=1e-12):
    close(found.mass, expected.mass, tol)
    np.testing.assert_allclose(found.com, expected.com, rtol=0, atol=tol * 10)
    close(found.inertia, expected.inertia, tol)


def test_point_masses_and_their_inertia_about_any_point():
    masses, positions = cloud(0)
    body, point = inertia.point_masses(masses, positions), normal(0, 3)
    close(body.com, masses @ positions / masses.sum())
    close(body.about(point), tensor_of(masses, positions - point))


def test_parts_are_shifted_before_they_are_summed():
    ball = inertia.sphere(1, 0.5)
    pair = sum(ball.placed([x, 0, 0]) for x in (1, -1))
    close(pair.inertia, np.diag([0.2, 2.2, 2.2]))
    with pytest.raises(InputError, match="bare tensor"):
        ball + np.eye(3)


def test_placing_joining_and_taking_away_match_particles():
    (m, p), (n, q), turn, shift = cloud(0), cloud(2), turns(0, None), normal(1, 3)
    first, second = inertia.point_masses(m, p), inertia.point_masses(n, q)
    second = second.placed(shift, turn.as_matrix().T)
    whole = inertia.point_masses(np.append(m, n), np.vstack([p, turn.apply(q) + shift]))
    same(first + second, whole)
    same(whole - second, first)


def test_a_part_is_placed_by_its_own_attitude():
    cone = inertia.cone(1, 1, 4).placed(dcm=rotations.elementary_dcm(np.pi / 2, 2))
    close(cone.com, [1, 0, 0])


def test_batches_of_parts_broadcast_and_differentiate():
    def moment(radius):
        drilled = inertia.cylinder(4, 2, 1) - inertia.cylinder(radius**2, radius, 1)
        return drilled.inertia[..., 2, 2]

    radii = np.array([0.5, 1.0])
    close(jax.jit(moment)(radii), 8 - radii**4 / 2)
    close(jax.jit(jax.grad(moment))(1.0), -2)


def test_impossible_parts_are_refused():
    ball = inertia.sphere(1, 0.5)
    with pytest.raises(InputError, match="lighter"):
        ball - ball
    with pytest.raises(InputError, match="inside the body"):
        ball - inertia.sphere(0.5, 0.1).placed([3, 0, 0])
    with pytest.raises(InputError, match=r"`mass` holds -1.*subtract"):
        inertia.box(-1, [1, 1, 1])
    with pytest.raises(InputError, match="`radius` holds nan"):
        inertia.disc(1, radius=np.nan)
    with pytest.raises(InputError, match="no mass"):
        inertia.point_masses([0, 0], [[1, 0, 0], [0, 1, 0]])


@pytest.fixture(scope="module")
def lump():
    """A ring with dents, which is neither convex nor star-shaped."""
    ring = trimesh.creation.torus(1, 0.4, major_sections=8, minor_sections=6)
    return trimesh.Trimesh(ring.vertices + normal(0, 48, 3) / 20 + 3, ring.faces)


def test_mesh_matches_trimesh_whichever_way_it_winds(lump):
    expected = inertia.MassProperties(2 * lump.volume, lump.center_mass, 2 * lump.moment_inertia)
    same(inertia.mesh(lump.vertices, lump.faces, density=2), expected, 1e-11)
    same(inertia.mesh(lump.vertices, lump.faces[:, ::-1], mass=2 * lump.volume), expected, 1e-11)


def test_mesh_keeps_its_digits_far_from_the_origin(lump):
    far = inertia.mesh(lump.vertices + 1e6, lump.faces, density=1)
    close(far.inertia, lump.moment_inertia, 1e-8)


def test_mesh_is_differentiable_in_its_vertices(lump):
    def ours(vertices):
        solid = inertia.mesh(vertices, lump.faces, density=1)
        return solid.inertia[0, 1] + solid.com[2]

    def theirs(vertices):
        solid = trimesh.Trimesh(vertices, lump.faces)
        return solid.moment_inertia[0, 1] + solid.center_mass[2]

    vertices, direction = np.array(lump.vertices), normal(1, 48, 3)
    found = np.sum(jax.jit(jax.grad(ours))(vertices) * direction)
    close(found, slope(theirs, vertices, direction), 1e-6)


def test_unsound_meshes_are_refused(lump):
    faces = np.array(lump.faces)
    for bad, message in [
        (faces[1:], "holes"),
        (np.vstack([faces[:1, ::-1], faces[1:]]), "wind against"),
        (faces + 1, "from 0"),
        (faces.astype(float), "integers"),
        ([[0, 1, 2], [2, 1, 0]], "has a volume"),
    ]:
        with pytest.raises(InputError, match=message):
            inertia.mesh(lump.vertices, bad, mass=1)
    with pytest.raises(InputError, match="either"):
        inertia.mesh(lump.vertices, faces)
