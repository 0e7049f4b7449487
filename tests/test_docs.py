"""The manual's Python blocks run as printed, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import jaxhom as jh

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    """A print that ends in a comment of numbers must print those, to the digits shown."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    number = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
        printed = [float(value) for value in re.findall(number, capsys.readouterr().out)]
        for comment in re.findall(rf"^print\(.*\) +# ((?:{number},? ?)+)$", block, re.M):
            for shown in re.findall(number, comment):
                margin = 2e-3 * abs(float(shown)) + 10.0 ** -len(shown.partition(".")[2])
                assert any(abs(value - float(shown)) <= margin for value in printed), (shown, printed)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[#)]", page.read_text("utf-8"))]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    packages = jh, jh.geometry, jh.io, jh.laws, jh.study, jh.surrogate, jh.uq
    assert [f"{p.__name__}.{name}" for p in packages for name in p.__all__ if name not in words] == []
