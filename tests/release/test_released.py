"""Programs written against any release keep running, and keep their numbers."""

import json
import math

import pytest
import torch

import torchfgmc as fg
from torchfgmc.contracts.base import Option
from torchfgmc.laws.base import ClosedFormLaw
from torchfgmc.pricing.fourier import obstacle

from release import released_cases as cases
from release import second_release_cases as second

RECORDED = json.loads(cases.RECORD.read_text(encoding="utf-8"))
SECOND = json.loads(second.RECORD.read_text(encoding="utf-8"))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_same(found, expected, tolerance, where):
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key, item in expected.items():
            assert_same(found[key], item, tolerance, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        for i, (one, item) in enumerate(zip(found, expected, strict=True)):
            assert_same(one, item, tolerance, f"{where}[{i}]")
    elif isinstance(expected, str):
        assert found == expected, where
    else:
        assert found == pytest.approx(expected, rel=tolerance, abs=0.1 * tolerance), where


@pytest.mark.parametrize("case", cases.RESULTS, ids=lambda case: case.__name__)
def test_results_stay(case):
    assert_same(cases.plain(case()), RECORDED[case.__name__], cases.RESULTS[case], case.__name__)


@pytest.mark.parametrize("name", second.MODELS)
def test_stored_models_keep_their_results(name):
    assert_same(cases.plain(second.results_of(name)), SECOND[name], 1e-6, name)


def test_assets_on_stored_models_keep_their_values():
    assert_same(cases.plain(second.assets()), SECOND["assets"], 1e-6, "assets")


def test_commands_keep_their_json_keys():
    for command, keys in cases.json_keys().items():
        assert {*RECORDED["json_keys"][command], *SECOND["json_keys"][command]} <= set(keys)


@pytest.mark.parametrize("record", [RECORDED, SECOND], ids=["first", "second"])
def test_calls_keep_their_meaning(record):
    """A parameter keeps its name, its place and its default. New ones are optional, and ** may be spelt out."""
    today = cases.signatures()
    names = record.keys() - {"json_keys", "assets", *second.MODELS, *(case.__name__ for case in cases.RESULTS)}
    assert names - today.keys() == set()
    for name in (name for name in names if record[name] is not None):
        old = [parameter for parameter in record[name] if not parameter[1].startswith("VAR_")]
        new = {parameter[0]: parameter for parameter in today[name] if not parameter[1].startswith("VAR_")}
        for place, (parameter, kind, default) in enumerate(old):
            assert default in (None, new[parameter][2]), (name, parameter)
            assert kind == "KEYWORD_ONLY" or (list(new).index(parameter), new[parameter][1]) == (place, kind), name
        added = new.keys() - {parameter[0] for parameter in old}
        assert all(new[parameter][2] is not None for parameter in added), name


def test_the_underscore_hooks_of_contracts_work():
    class OnTheMean(Option):
        def __init__(self):
            super().__init__(21.0, "call")
            self._observe(cases.FIXINGS, [None])

        def _index(self, prices):
            return prices[0].mean(-1, keepdim=True)

    class Above(fg.PathContract):
        _is_continuous = False

        def __init__(self):
            self._observe(0.1, [fg.Spot()])

        def _cash(self, prices, step=None):
            return step(prices[0][..., None] - 22.0)

    model, engine = cases.one_factor(), fg.MonteCarlo(2000, seed=0)
    for own, ours in (OnTheMean(), fg.Asian(21.0, cases.FIXINGS)), (Above(), fg.Digital(22.0, 0.1)):
        torch.testing.assert_close(*(fg.greeks(one, model, engine).delta.value for one in (own, ours)))
        assert obstacle(own, model)


def test_the_underscore_hooks_of_laws_work():
    class Spikes(ClosedFormLaw):
        arg_constraints = dict.fromkeys(["jump_rate", "radius"], torch.distributions.constraints.positive)

        def driftless_exponent(self, u):
            return self.jump_rate * (1 / (1 - 1j * u * self.radius) - 1)

        def drift(self):
            return 0 * self.radius

        def strip(self):
            return fg.TailRates(math.inf, 1 / self.radius)

        def _cumulant(self, k):
            calls.append(k)
            return self.jump_rate * math.factorial(k) * self.radius**k

        def _jump_rate(self):
            return self.jump_rate

    calls = []
    step = fg.OULevy(Spikes(jump_rate=8.0, radius=0.2), b=50).innovation(0.1)
    assert step.atom.item() == pytest.approx(math.exp(-0.8))
    assert step.variance.item() == pytest.approx(cases.SPIKES.cumulant(2, 0.1).item())
    assert 2 in calls
