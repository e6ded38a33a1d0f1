from pathlib import Path

import pytest
import torch

import torchfgmc as fg
from torchfgmc.pricing.defaults import default_engine

from references import GAS, tensor

CHAIN = [[0.9, 0.1], [0.3, 0.7]]
WINTER = fg.Profile.by_month([3, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
DAYS = fg.Schedule(end="2027-02-20", every="day")


def model(form="log", **changes):
    factors = [fg.GaussianOU(1.0, 0.4), fg.SeasonalOU(GAS, WINTER)]
    options = {"levels": [[0.5, 3.0], [0.2, 5.0]], "transitions": CHAIN, "probabilities": [0.2, 0.8]} | changes
    return fg.RegimeModel(factors, 30.0, 0.03, form, valuation_date="2027-01-20", **options)


def test_the_gradient_in_the_levels_is_that_of_differences():
    def value(levels):
        return fg.price(fg.Asian(30.0, DAYS), model(levels=levels), fg.MonteCarlo(4096, seed=0)).value

    levels, bump = tensor([[0.5, 3.0], [0.2, 5.0]], grad=True), tensor([[0, 1e-3], [0, 1e-3]])
    (gradient,) = torch.autograd.grad(value(levels), levels)
    difference = (value(levels.detach() + bump) - value(levels.detach() - bump)) / 2
    assert (gradient * bump).sum().item() == pytest.approx(difference.item(), rel=5e-3)


def test_the_default_engine_for_decisions_takes_it():
    swing = fg.Swing(30.0, DAYS, max_rights=3)
    assert isinstance(default_engine(swing, model()), fg.LeastSquaresMonteCarlo)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": [[0.9, 0.2], [0.3, 0.7]]}, "add up to 1"),
        ({"levels": [[1.0, 2.0]]}, r"\[factors, regimes\] = \[2, 2\]"),
        ({"probabilities": [1.0]}, "one for each of 2"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_a_stored_sample_still_gives_its_paths():
    stored = fg.load_model(Path(__file__).parents[1] / "data" / "regime_model_v1.yaml")
    paths = stored.simulate(["2027-01-20", "2027-03-01"], 1, seed=0)
    assert paths[0].tolist() == pytest.approx([101.934881, 78.483708], rel=1e-6)
