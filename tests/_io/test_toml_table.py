import numpy as np
import pytest

from jaxrb._io import toml_table
from jaxrb._io.toml_table import read_toml
from jaxrb.errors import InputError

TEXT = """# 20 °C
[model]
kind = "body"
inertia = [1, 2, 3]
angles_deg = [180, 90]
members = 1e6
log = "data/a.csv"
[[cone]]
half = 1
[[cone]]
half = true
"""


@pytest.fixture
def top(tmp_path):
    (tmp_path / "in.toml").write_text(TEXT, encoding="utf-8")
    return read_toml(tmp_path / "in.toml", ["model", "cone"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, encoding, newline):
    (tmp_path / "in.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_toml(tmp_path / "in.toml").table("model").text("kind") == "body"


def test_typed_values(top, tmp_path):
    model = top.table("model")
    assert model.array("inertia", (3, 3), (3,)).tolist() == [1, 2, 3]
    np.testing.assert_allclose(model.si(["angles", "angles_deg"], (2,)), [np.pi, np.pi / 2])
    assert model.integer("members") == 1_000_000
    assert model.path("log") == tmp_path / "data" / "a.csv"
    assert model.number("mass", default=None) is None
    assert len(top.table("goal", optional=True)) == 0


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (
            lambda t: t.table("model", ["kinds"]),
            r'\[model\]: unknown key "kind". Did you mean "kinds',
        ),
        (
            lambda t: t.table("model").number("mass"),
            r'in.toml: \[model\]: the key "mass" is missing',
        ),
        (lambda t: t.table("model").array("inertia", (2,)), "inertia: needs a list of 2 numbers"),
        (lambda t: t.table("model").text("kind", ["bodies"]), 'Did you mean "bodies"'),
        (lambda t: t.table("model").one_of("kind", "log"), "exclude each other"),
        (lambda t: t.tables("cone")[1].number("half"), r"\[cone no. 2\] half: needs a number"),
        (lambda t: t.tables("cone")[0].integer("half", minimum=2), "at least 2"),
        (lambda t: t.table("cone"), "needs a table"),
    ],
)
def test_errors_name_the_place(top, read, message):
    with pytest.raises(InputError, match=message):
        read(top)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = nan", "finite"),
        ("a = [[1], 2]", "numbers"),
        ("a = “b”", "straight quotes"),
        ("# It’s fine.\na = 1 2\n", "reads:\n  a = 1 2$"),
        ("a\u00a0= 1", "non-breaking"),
        ("a = −1", "hyphen"),
        ('a = "fit\\model.json"', "forward slashes"),
        ("a = 0,5\n", "not a comma"),
        ("a = [.5, 1]", "each side"),
        ("a = 1.", "each side"),
        ("```toml\na = 1", "fence"),
    ],
)
def test_bad_values(tmp_path, text, message):
    (tmp_path / "in.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "in.toml").array("a")


def test_a_path_may_be_written_as_on_windows(tmp_path):
    (tmp_path / "in.toml").write_text(r"a = 'fit\model.json'")
    assert read_toml(tmp_path / "in.toml").path("a") == tmp_path / "fit" / "model.json"


def test_missing_and_oversized_files(top, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r'no such file. Did you mean "in.toml"'):
        read_toml(tmp_path / "in.tml")
    monkeypatch.setattr(toml_table, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read_toml(top.file)
