"""torchfgmc config: the starter configs that ship in the package."""

from importlib.resources import files

from torchfgmc._common.checks import check_choice


def read_starters() -> dict[str, str]:
    return {
        entry.name.removesuffix(".yaml"): entry.read_text(encoding="utf-8")
        for entry in (files("torchfgmc") / "configs").iterdir()
        if entry.name.endswith(".yaml")
    }


def run(argv: list[str]) -> None:
    starters = read_starters()
    if not argv or argv[0] in ("-h", "--help"):
        print("usage: torchfgmc config NAME > NAME.yaml\n")
        for name, text in sorted(starters.items()):
            print(f"  {name:<16} {text.splitlines()[0].lstrip('# ')}")
        return
    name = argv[0].removesuffix(".yaml")
    check_choice("NAME", name, sorted(starters))
    print(starters[name], end="")
