"""The code in the README and the manual runs, page by page, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest

from torchrel.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    matplotlib.use("agg")
    text, names = page.read_text(encoding="utf-8"), {}
    if "import openturns" in text:
        pytest.importorskip("openturns")
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            if file := re.match(r"# (\w+\.py)\n", code):
                Path(file[1]).write_text(code, encoding="utf-8")
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^scripts/run (.*)", code, re.MULTILINE):
            assert run(shlex.split(line, comments=True)) == 0, line


def test_the_signatures_are_those_of_the_source():
    page = runpy.run_path(str(ROOT / "scripts" / "manual" / "signatures.py"))["page"]()
    assert page == (ROOT / "docs" / "signatures.md").read_text(encoding="utf-8")
