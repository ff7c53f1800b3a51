import json

import numpy as np
import pandas as pd
import pytest

import jaxrb as rb
from experiments.optimization.reference import Reference

SLEW = """
model = { kind = "body", inertia = [3, 4, 5] }
goal = { attitude = { axis = [1, 2, 0], angle_deg = 60 }, omega = [0, 0, 0] }
limits = { control = [1, 1, 1] }
objective = { minimize = "effort", duration = DURATION }
"""


def test_results_agree_and_are_never_overwritten_unasked(cli, tmp_path):
    problem, out = tmp_path / "slew.toml", tmp_path / "out"
    problem.write_text(SLEW.replace("DURATION", "8"))
    done = cli("optimize", problem, "--json", "--out", out)
    assert (done.status, done.json["status"]) == (0, "optimal")
    assert done.json == json.loads((out / "plan.json").read_text())
    flown = Reference(problem.read_text()).replay(done.json["t"], done.json["control"])
    assert flown["miss"] < 1e-6
    assert flown["objective"] == pytest.approx(done.json["objective"])
    table = pd.read_csv(out / "plan.csv")
    np.testing.assert_allclose(
        table[["u1", "u2", "u3"]][:-1], rb.read_profile(out / "plan.json").values
    )
    np.testing.assert_allclose(
        table[["qw", "qx", "qy", "qz"]].iloc[-1], flown["final"][:4], atol=1e-8
    )
    assert (out / "report.html").read_text(encoding="utf-8").count("<img") == 4
    assert cli("optimize", problem, "--out", out).status == 2

    problem.write_text(SLEW.replace("DURATION", "2"))
    failed = cli("optimize", problem, "--json", "--out", out, "--overwrite")
    assert (failed.status, failed.json["status"], failed.json["objective"]) == (
        1,
        "infeasible",
        None,
    )
    assert "misses the goal's attitude" in failed.err
    assert not (out / "plan.csv").exists()
