import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxrb as rb
from jaxrb.report import plot
from tests.mechanics import close, normal, tensors, turns

T, INERTIA = np.linspace(0, 1, 5), tensors(0, 1)[0]


def test_rates_draw_each_column_and_show_in_a_notebook():
    omega = normal(0, 5, 3)
    figure = plot.rates(T, omega)
    close(np.transpose([line.get_ydata() for line in figure.axes[0].lines]), omega)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_large_batch_is_thinned_and_labelled_once():
    ax = Figure().add_subplot()
    assert plot.rates(T, normal(0, 20, 50, 5, 2), ax=ax) is ax.figure
    assert (len(ax.lines), len(ax.get_legend().texts)) == (200, 2)


def test_profiles_are_held_and_show_their_limits():
    lines = plot.profiles(T, [[1], [2], [3], [4]], limits=5).axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [[-5, -5], [5, 5], [1, 2, 3, 4, 4]]
    assert lines[-1].get_drawstyle() == "steps-post"


def test_the_ellipsoid_shows_the_principal_axes():
    moments, axes = np.linalg.eigh(INERTIA)
    for line, moment, axis in zip(
        plot.ellipsoid(INERTIA).axes[0].lines, moments, axes.T, strict=True
    ):
        close(np.cross(np.array(line.get_data_3d())[:, 1], axis), 0)
        assert f"{moment:.4g}" in line.get_label()


def test_the_polhode_is_the_path_of_the_rate():
    omega = normal(0, 5, 3)
    close(np.transpose(plot.polhode(INERTIA, omega).axes[0].lines[0].get_data_3d()), omega)


def test_the_animation_saves_frames_that_differ(tmp_path):
    film = plot.animation(T, turns(0, 5).as_quat(scalar_first=True), INERTIA, speed=2, fps=4)
    film.save(tmp_path / "turn.gif", writer="pillow", dpi=30)
    assert Image.open(tmp_path / "turn.gif").n_frames == 3


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.rates(T, np.zeros((3, 5))), "a row for each time"),
        (lambda: plot.profiles(T, np.zeros((5, 2)), labels=["one"]), "2 columns"),
        (lambda: plot.ellipsoid(INERTIA, ax=Figure().add_subplot()), "3d"),
        (lambda: plot.ellipsoid([INERTIA, INERTIA]), r"\(3, 3\)"),
        (lambda: plot.animation(1e4 * T, np.eye(5, 4) + 1, INERTIA), "at most 2000 frames"),
    ],
)
def test_faults_are_named(draw, message):
    with pytest.raises(rb.InputError, match=message):
        draw()
