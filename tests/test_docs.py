"""The manual's code runs, its links lead somewhere, and it names every public thing."""

import re
from pathlib import Path

import jax
import pytest

import jaxrb as rb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        for block in code(page):
            exec(compile(block, page.name, "exec"), namespace)
    assert [name for name, value in namespace.items() if _failed(value)] == []


def _failed(value):
    results = rb.Fit | rb.Plan | rb.Run
    return isinstance(value, results) and not jax.numpy.all(jax.numpy.asarray(value.ok))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_that_is_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in rb.__all__:
        assert getattr(rb, name).__doc__, name
        assert re.search(rf"`(rb\.)?{name}\b", text), name
