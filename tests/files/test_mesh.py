import sys

import numpy as np
import pytest
import trimesh

import jaxrb as rb
from tests.mechanics import close


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply", "off", "glb"])
def test_a_box_in_millimetres(tmp_path, suffix):
    trimesh.creation.box([10, 20, 30]).export(tmp_path / f"box.{suffix}")
    solid = rb.inertia.mesh(*rb.read_mesh(tmp_path / f"box.{suffix}", unit="mm"), density=2000)
    close(solid.mass, 0.012)
    close(solid.inertia, 1e-7 * np.diag([13, 10, 5]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_meshes_in_any_encoding(tmp_path, encoding):
    text = "v 0 0 0\rv 1 0 0\rv 0 1 0\rv 9 9 9\r# pièce\rf 1 2 3\r"
    (tmp_path / "part.OBJ").write_text(text, encoding=encoding)
    vertices, faces = rb.read_mesh(tmp_path / "part.OBJ", unit="m")
    close(vertices[faces], [[[0, 0, 0], [1, 0, 0], [0, 1, 0]]])


def test_faults_are_named(tmp_path, monkeypatch):
    for name, message in [
        ("a.stl", "no triangles"),
        ("a.ply", "as a mesh"),
        ("a.xyz9", "as a mesh"),
    ]:
        (tmp_path / name).write_text("not a mesh")
        with pytest.raises(rb.InputError, match=message):
            rb.read_mesh(tmp_path / name, unit="m")
    with pytest.raises(rb.InputError, match="no such file"):
        rb.read_mesh(tmp_path / "b.stl", unit="m")
    with pytest.raises(rb.InputError, match="mm"):
        rb.read_mesh(tmp_path / "a.stl", unit="furlong")
    monkeypatch.setitem(sys.modules, "trimesh", None)
    with pytest.raises(rb.InputError, match=r"jaxrb\[mesh\]"):
        rb.read_mesh(tmp_path / "a.stl", unit="m")
