"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import pypsa_gets as gets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if any(re.search(r"^import pandapower", code, re.M) for code in examples(page)):
        pytest.importorskip("pandapower")
    namespace = {"__name__": "example"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_interface_lists_every_public_name():
    interface = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in gets.__all__ if not re.search(rf"`{name}\b", interface)] == []


def test_the_version_is_the_same_everywhere():
    project, citation, changes = (
        (ROOT / name).read_text(encoding="utf-8")
        for name in ("pyproject.toml", "CITATION.cff", "CHANGELOG.md")
    )
    assert tomllib.loads(project)["project"]["version"] == gets.__version__
    assert f"\nversion: {gets.__version__}\n" in citation
    assert re.findall(r"^## (.+)", changes, re.M)[0] == gets.__version__
