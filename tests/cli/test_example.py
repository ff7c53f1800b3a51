import tomllib

import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty current folder. The logs, which test_identify.py reads, take seconds to simulate."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxrb.cli.commands.example._simulated_logs", lambda text: {})
    return tmp_path


def test_examples_are_listed_are_toml_and_can_share_a_folder(cli):
    names = [entry["name"] for entry in cli("example", "--json").json]
    assert {"body", "wheels", "cmg", "gimbal"} <= set(names)
    for name in names:
        done = cli("example", name)
        assert done.status == 0, done.err
        assert tomllib.loads(done.out)
    unknown = cli("example", "gimble")
    assert (unknown.status, unknown.out) == (2, "")
    assert 'Did you mean "gimbal"' in unknown.err


def test_an_identical_file_is_accepted_and_an_edited_one_is_kept(cli, folder):
    assert [cli("example", "mount", "--out", ".").status for _ in range(2)] == [0, 0]
    (folder / "mount.urdf").write_text("edited")
    refused = cli("example", "mount")
    assert refused.status == 2 and "--overwrite" in refused.err
    assert (folder / "mount.urdf").read_text() == "edited"
