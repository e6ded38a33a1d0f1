"""The API reference shows what users call, and none of the plumbing."""

import ast
import inspect
import runpy
from collections import Counter
from pathlib import Path

import pytest

import torchfgmc as fg

ROOT = Path(__file__).parents[1]
members_of = runpy.run_path(str(ROOT / "docs" / "reference.py"))["members_of"]
CLASSES = [thing for name in fg.__all__ if inspect.isclass(thing := getattr(fg, name))]


def test_plumbing_is_callable_but_not_shown():
    shown = {name for kind in CLASSES for name in members_of(kind)}
    for kind, name in (fg.SpotModel, "finish"), (fg.SpotModel, "dynamics_of"), (fg.TemperedStable, "switched_off"):
        assert callable(getattr(kind, name))
        assert name not in shown
    assert "cash_flows" in members_of(fg.PathContract)
    assert "cash_flows" not in members_of(fg.Asian)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (fg.JointModel, ["mark", "with_curve", "simulate", "with_parameters", "models"]),
        (fg.RegimeModel, ["mark", "with_curve", "simulate_market", "named_parameters"]),
        (fg.HistoryFit, ["summary", "report", "save"]),
        (fg.ContractSurrogate, ["datamodule", "load_from_checkpoint"]),
    ],
)
def test_inherited_methods_are_shown(kind, names):
    assert set(names) <= set(members_of(kind))


def test_no_two_classes_share_a_name():
    modules = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "torchfgmc").rglob("*.py"))
    counts = Counter(node.name for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1 and not name.startswith("_")] == []
