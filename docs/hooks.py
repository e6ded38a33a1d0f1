"""Hooks for MkDocs: the README as the first page, and an API reference from the docstrings."""

import inspect
import re
import runpy
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import torchfgmc

ROOT = Path(__file__).parents[1]
members_of = runpy.run_path(str(ROOT / "docs" / "reference.py"))["members_of"]
SECTIONS = {
    "Processes and laws": ("processes", "laws", "inversion"),
    "Markets and calendars": ("market", "calendars"),
    "Contracts": ("contracts",),
    "Pricing": ("pricing",),
    "Files": ("io",),
    "Fitting": ("calibration", "evaluation"),
    "Learning": ("learn",),
}


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages = {"index.md": readme, "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "](")}
    pages["LICENSE.md"] = (ROOT / "LICENSE").read_text()
    pages |= {
        f"examples/{path.stem}.md": f"```python\n{path.read_text()}```" for path in (ROOT / "examples").glob("*.py")
    }
    for title, packages in SECTIONS.items():
        things = (getattr(torchfgmc, name) for name in sorted(torchfgmc.__all__, key=str.lower))
        entries = [_entry(thing) for thing in things if thing.__module__.split(".")[1] in packages]
        pages[f"reference/api/{packages[0]}.md"] = f"# {title}\n\n" + "\n\n".join(entries)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _entry(thing):
    entry = f"::: {thing.__module__}.{thing.__name__}"
    return f"{entry}\n    options: {{members: {members_of(thing)}}}" if inspect.isclass(thing) else entry


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference/api.md":
        markdown += "\n" + "".join(f"- [{title}](api/{packages[0]}.md)\n" for title, packages in SECTIONS.items())
    return re.sub(r"\]\(\.\./(\.\./examples/\w+)\.py\)", r"](\1.md)", markdown).replace("](LICENSE)", "](LICENSE.md)")


class Examples(griffe.Extension):
    """Doctests become blocks of code, and arguments that share a line each get its text."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(
                r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", inspect.cleandoc(obj.docstring.value), flags=re.M
            )
            obj.docstring.value = re.sub(r"^    (\w+(?:, \w+)+):(.*(?:\n {8}.*)*)", _one_each, text, flags=re.M)


def _one_each(found):
    first, *others = found[1].split(", ")
    return "\n".join([f"    {first}: For `{found[1]}`:{found[2]}", *(f"    {name}: See `{first}`." for name in others)])
