"""Every example, and every Python block of the README and the docs, runs in an empty folder."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import torchfgmc as fg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


NUMBER = re.compile(r"(?<![\w.-])-?\d(?:,?\d)*\.?\d*(?![\w-])")  # the digits of a label or a date are text


def blocks(page):
    """Each block of code, and any output that the page shows for it."""
    pattern = r"(?<!<!-- not run -->\n)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def last_digit(text):
    """What a number may have been rounded to: its last decimal, or for a whole one that ends in 0, tens."""
    whole, _, decimals = text.partition(".")
    if decimals.strip("0") or len(decimals) > 1:
        return 10.0 ** -len(decimals)
    return 10.0 if whole.endswith("0") and len(whole.lstrip("-")) > 1 else 1.0


def mismatches(printed, shown):
    """Each number is held to its own size: a fit ends a little elsewhere on another processor, by up to 3%."""
    found = []
    for got, wanted in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        value, target = (float(text.replace(",", "")) for text in (got, wanted))
        if abs(value - target) > 0.03 * abs(target) + 1.001 * last_digit(wanted):
            found.append((got, wanted))
    return found


def test_a_small_number_is_not_excused_by_a_large_one_beside_it():
    shown = "value 46,559 +- 72, delta -90.0, vol 0.04"
    assert not mismatches("value 46,900 +- 74, delta -100.0, vol 0.05", shown)
    assert len(mismatches("value 46,559 +- 80, delta 90.0, vol 0.06", shown)) == 3


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in blocks(page):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            assert not mismatches(printed, shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_site_lists_every_page():
    listed = re.findall(r"[\w/-]+\.md", str(yaml.safe_load((ROOT / "mkdocs.yml").read_text())["nav"]))
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")}
    assert pages - set(listed) == set()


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
