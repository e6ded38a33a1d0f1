"""Every example, and every Python block of the README and the docs, runs in an empty folder."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchfgmc as fg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


def blocks(page):
    """Each block of code, and any output that the page shows for it."""
    pattern = r"(?<!<!-- not run -->\n)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in blocks(page):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:  # a fit ends a little elsewhere on another processor
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            scale = max(map(abs, numbers(shown)))
            assert numbers(printed) == pytest.approx(numbers(shown), rel=0.03, abs=0.02 * scale)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(example, tmp_path):
    result = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout


@pytest.mark.parametrize("name", fg.__all__)
def test_a_public_name_has_an_example_and_explains_its_arguments(name):
    thing = getattr(fg, name)
    assert ">>>" in thing.__doc__
    is_made_by_users = "Attributes:" not in thing.__doc__ or "Args:" in thing.__doc__
    if is_made_by_users and name not in ("InversionError", "Factor", "TailRates"):
        arguments = inspect.signature(thing).parameters
        assert [one for one in arguments if not re.search(rf"\b{one}\b", thing.__doc__.partition(">>>")[0])] == []


def test_importing_loads_nothing_heavy():
    heavy = "{'lightning', 'pandas', 'matplotlib', 'numba', 'scipy'}"
    subprocess.run([sys.executable, "-c", f"import sys, torchfgmc; assert not {heavy} & set(sys.modules)"], check=True)
