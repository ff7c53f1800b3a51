import importlib.resources
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxrb as rb

EXAMPLES = importlib.resources.files("jaxrb.files") / "examples"
SAMPLE = Path(__file__).parents[2] / "released" / "plan_v1.json"


@pytest.fixture
def edited(tmp_path):
    def read(name, old="", new=""):
        text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
        assert old in text
        for file in (EXAMPLES / name).iterdir() if (EXAMPLES / name).is_dir() else ():
            (tmp_path / file.name).write_bytes(file.read_bytes())
        (tmp_path / "problem.toml").write_text(text.replace(old, new), encoding="utf-8")
        return rb.read_problem(tmp_path / "problem.toml")

    return read


def test_units_and_free_entries(edited):
    problem = edited("gimbal", "angles_deg = [70, 50]", "theta_deg = 50")
    assert problem.start.spin == pytest.approx(500 * np.pi / 30)
    np.testing.assert_allclose(problem.goal.angles, [np.nan, np.radians(50)])
    np.testing.assert_allclose(
        np.degrees(problem.limits.state["angles"]), [[-np.inf, 25], [np.inf, 155]]
    )


def test_limits_replace_those_of_the_robot_file_side_by_side(edited):
    given = "control = { min = [-1, -inf] }\nangles_deg = { max = [90, 60] }"
    limits = edited("mount", "control = [10, 6]", given).limits
    np.testing.assert_array_equal(limits.control_range, [[-1, -np.inf], [12, 8]])
    np.testing.assert_allclose(limits.state["angles"], [[-4.7, 0], np.radians([90, 60])])
    np.testing.assert_array_equal(limits.state["rates"], [[-2, -2], [2, 2]])
    free = edited("mount", "[-20, 40]", "[nan, 40]").waypoints[0].target.state
    np.testing.assert_allclose(free.angles, [np.nan, np.radians(40)])


@pytest.mark.parametrize(
    "text",
    [
        "t,elevation_deg,azimuth_deg\n0,0,90\n9,60,90\n",
        "Pass 3\nt (s);Azimuth (°);Elevation (°)\n0;90,0;0\n9,0;90;60\n",
        "t\tx\ty\tz\n0\t0\t1\t0\n9\t0\t0.5\t0.8660254037844386\n",
    ],
)
def test_a_line_of_sight(edited, tmp_path, text):
    (tmp_path / "sight.csv").write_text(text, encoding="utf-8")
    aim = edited("mount", "direction = [-1, 3, 2]", 'file = "sight.csv"').pointing
    np.testing.assert_allclose(aim.target(4.5), [0, np.sqrt(0.75), 0.5], atol=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,1,5,1", "more cells"),
        ("1,,1", "every cell"),
        ("3,1,1", "backwards"),
        ("1,90,60", "degrees"),
    ],
)
def test_a_faulty_line_of_sight_is_refused(edited, tmp_path, row, message):
    (tmp_path / "sight.csv").write_text(f"t,azimuth,elevation\n0,0,0\n{row}\n2,1,1\n")
    with pytest.raises(rb.InputError, match=rf"problem\.toml.*sight\.csv.*{message}"):
        edited("mount", "direction = [-1, 3, 2]", 'file = "sight.csv"')


def test_refusals_that_need_no_solve(edited):
    in_the_sun = edited("mount", "[-20, 40]", "[45, 30]")
    for options, message in (
        ({}, "Waypoint 1 breaks keep-out cone 1"),
        ({"starts": 10**6}, "from 1 to 1,024"),
        ({"intervals": 10**6}, "from 2 to 20,000"),
        ({"intervals": 50}, "period sets the intervals"),
    ):
        with pytest.raises(rb.InputError, match=message):
            rb.optimize(in_the_sun, **options)


def test_euler_angles_are_intrinsic(edited):
    expected = Rotation.from_euler("ZYX", [40, 25, 70], degrees=True).as_quat(scalar_first=True)
    assert abs(edited("wheels").goal.quaternion @ expected) == pytest.approx(1, abs=1e-12)


def test_other_examples_read(edited):
    assert edited("body").limits.keep_out[0].half_angle == pytest.approx(np.radians(30))
    assert edited("cmg").limits.control_rate == 1.5
    assert edited("gimbal_robust").uncertainty.size == 4
    np.testing.assert_allclose(edited("tracking").reference["angles"](0.5), np.radians([20, 80]))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("gimbal", "theta_deg = [25", "thetadeg = [25", 'Did you mean "theta_deg"'),
        ("gimbal", "[25, 155]", "[155, 25]", "low below high"),
        ("gimbal", "control = [0.4, 0.3]", "control = [0.4, 0.3, 1]", "list of 2"),
        ("gimbal", "control = [0.4, 0.3]", "control = [0.4, -0.3]", "cannot be negative"),
        ("gimbal", "control = [0.4, 0.3]", "control = 0", "switched off"),
        ("gimbal", "duration = 2.5", "", "Give a duration"),
        ("gimbal", 'minimize = "effort"', 'minimize = "time"', "leave the duration out"),
        ("gimbal", 'minimize = "effort"', 'minimize = "tracking"', "needs a reference"),
        ("wheels", "control = 0.001", "", "needs a limit on every control"),
        ("wheels", "[0.042, 0.040, 0.008]", "[0.042, -0.04, 0.008]", r"\[model\]"),
        ("body", "axis = [0, 1, 0.2]", "axis = [0, 0, 0]", "is zero"),
        ("body", "half_angle_deg = 30", "half_angle_deg = 200", "half angle"),
        ("tracking", "duration = 4", "duration = 5", "cover"),
        ("tracking", "t = [0, 1, 2, 3, 4]", "t = [0, 4]", "5 rows"),
        (
            "mount",
            "[-20, 40]",
            "[-20, 95]",
            "Waypoint 1 lies outside the limits on elevation_angle",
        ),
        ("mount", "# time = 2", "time = 2\n[[waypoint]]\ntime = 2.2\nrates = [0, 0]", "2 is at"),
        ("mount", "# time = 2", "[[waypoint]]\nrates = [0, 0]\n" * 64, "the most is 64"),
        ("mount", "dwell = 0.5", "dwell = -1", "waypoint no. 1.*dwell"),
        ("mount", '{ link = "telescope"', '{ link = "telscope"', 'Did you mean "telescope"'),
        ("mount", "control = [10, 6]", "control = { min = 13 }", "low bound on control"),
        ("mount", "control = [10, 6]", "duration = { min = 1.001, max = 1.01 }", "whole number"),
        ("mount", "period = 0.02", "period = 1e-4\nduration = 9", "the most is 20,000"),
        ("mount", "period = 0.02", "period = 10\nduration = 9", "longer than the duration"),
        ("mount", "direction = [-1, 3, 2]", 'file = "mount.urdf"', "azimuth_deg"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(edited, name, old, new, message):
    with pytest.raises(rb.InputError, match=rf"problem\.toml.*{message}"):
        edited(name, old, new)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"omga": [0, 0, 0]}, "omga"),
        ({"omega": [0, 0]}, "shape"),
        ({"quaternion": [1, 1, 0, 0]}, "norm"),
        ({}, "empty"),
    ],
)
def test_bad_goals(goal, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Problem(rb.RigidBody(np.eye(3)), rb.BodyState(), goal, duration=1)


def test_stored_plan_still_reads_but_a_failed_or_newer_one_does_not(tmp_path):
    np.testing.assert_array_equal(rb.read_profile(SAMPLE)(1.5), [0, 0, -1])
    for change, message in (
        ({"status": "infeasible"}, "cannot be flown"),
        ({"format_version": 2}, "Upgrade"),
    ):
        (tmp_path / "plan.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
        with pytest.raises(rb.InputError, match=message):
            rb.read_profile(tmp_path / "plan.json")
