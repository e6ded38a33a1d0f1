"""Measures the figures of the evidence pages again: python benchmarks/evidence.py [--prices FOLDER] [NAME ...].

A page has its figures between the lines `<!-- figures: NAME ARGUMENTS -->` and `<!-- end -->`. They become what
`python benchmarks/NAME.py ARGUMENTS` prints, where PRICES stands for the folder. Leave the machine idle meanwhile.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from torchfgmc._common.files import atomic_path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"<!-- figures: (?P<command>.+?) -->\n(?P<figures>(?s:.*?))<!-- end -->")


def printed_by(command, prices):
    name, *arguments = (str(prices) if word == "PRICES" else word for word in command.split())
    script = ROOT / "benchmarks" / f"{name}.py"
    return subprocess.run([sys.executable, script, *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)


def renew(page, command, prices):
    """The page is written after each script, so a later failure loses nothing."""
    figures = printed_by(command, prices).stdout.strip()
    block = f"<!-- figures: {command} -->\n\n{figures}\n\n<!-- end -->"
    text = BLOCK.sub(lambda found: block if found["command"] == command else found[0], page.read_text(encoding="utf-8"))
    with atomic_path(page) as scratch:
        scratch.write_text(text, encoding="utf-8")


def blocks():
    for page in sorted((ROOT / "docs" / "evidence").glob("*.md")):
        for found in BLOCK.finditer(page.read_text(encoding="utf-8")):
            yield page, found["command"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the scripts to run (default: all)")
    parser.add_argument("--prices", type=lambda path: Path(path).resolve(), help="the folder of real prices")
    options = parser.parse_args()
    known = {command.split()[0] for _, command in blocks()}
    if unknown := set(options.names) - known:
        parser.error(f"no page has the figures of {min(unknown)}. Choose from {', '.join(sorted(known))}.")
    for page, command in blocks():
        if options.names and command.split()[0] not in options.names:
            continue
        if "PRICES" in command and options.prices is None:
            print(f"{page.name}: {command} is left as it is, since it needs --prices.", flush=True)
            continue
        print(f"{page.name}: {command}", flush=True)
        renew(page, command, options.prices)


if __name__ == "__main__":
    main()
