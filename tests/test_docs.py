"""Every example, and every Python block of the README and the docs, runs in an empty folder."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import torchfgmc as fg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("blocks.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    runpy.run_path("blocks.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(example, tmp_path):
    result = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout


def test_the_reference_lists_every_public_name():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fg.__all__ if not (getattr(fg, name).__doc__ and re.search(rf"`{name}\b", listed))] == []


def test_importing_loads_nothing_heavy():
    heavy = "{'lightning', 'pandas', 'matplotlib', 'numba', 'scipy'}"
    subprocess.run([sys.executable, "-c", f"import sys, torchfgmc; assert not {heavy} & set(sys.modules)"], check=True)
