import numpy as np
import pandas as pd

PROBLEM = """
[model]
kind = "hinged"
inertia = [0.1, 0.1, 0.1]
mass = 1
com = [0, 0, -0.2]
gravity = [0, 0, -9.81]
axis = [1, 0, 0]
[goal]
angle_deg = 150
rate = 0
[objective]
minimize = "effort"
duration = 1.5
"""
SCENARIO = """
problem = "lift.toml"
[control]
plan = "plan/plan.json"
feedback = true
[run]
members = 40
[uncertainty]
mass = { relative_sd = 0.03 }
"""


def test_feedback_beats_open_loop_on_the_same_members(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lift.toml").write_text(PROBLEM)
    (tmp_path / "fly.toml").write_text(SCENARIO)
    assert cli("optimize", "lift.toml", "--out", "plan").status == 0
    study = cli("simulate", "fly.toml", "--out", "study", "--json").json
    closed, opened = study["final"]["angle"], study["open_loop"]["final"]["angle"]
    np.testing.assert_allclose([closed["nominal"], opened["nominal"]], np.radians(150), atol=1e-3)
    assert closed["sd"] < opened["sd"] / 5
    sds = np.degrees([closed["sd"], opened["sd"]])
    page = (tmp_path / "study/report.html").read_text(encoding="utf-8")
    assert f"is {sds[0]:.3g}°, against {sds[1]:.3g}° in open loop" in page
    masses = [pd.read_parquet(f"study/{own}members").mass for own in ("", "open_loop/")]
    np.testing.assert_array_equal(*masses)
    (tmp_path / "fly.toml").write_text(
        SCENARIO.replace('plan = "plan/plan.json"', "constant = [0]")
    )
    assert cli("simulate", "fly.toml").status == 2
