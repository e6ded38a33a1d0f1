import itertools
import math
from pathlib import Path

import pytest
import torch

import torchfgmc as fg

from references import GAS, assert_mean, assert_within_errors, tensor

CHAIN = [[0.9, 0.1], [0.3, 0.7]]
WINTER = fg.Profile.by_month([3, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
DAYS = fg.Schedule(end="2027-02-20", every="day")


def model(form="log", **changes):
    factors = [fg.GaussianOU(1.0, 0.4), fg.SeasonalOU(GAS, WINTER)]
    options = {"levels": [[0.5, 3.0], [0.2, 5.0]], "transitions": CHAIN, "probabilities": [0.2, 0.8]} | changes
    return fg.RegimeModel(factors, 30.0, 0.03, form, valuation_date="2027-01-20", **options)


def test_a_call_is_a_mixture_of_blacks_over_the_paths_of_the_chain():
    levels, paths = [0.5, 6.0], list(itertools.product((0, 1), repeat=6))
    chances = tensor([math.prod(CHAIN[now][then] for now, then in itertools.pairwise((0, *path))) for path in paths])
    variances = tensor([0.64 * sum(levels[regime] for regime in path) / 365 for path in paths])
    forwards = 30 * (variances / 2).exp() / (chances @ (variances / 2).exp())
    truth = chances @ fg.black76(forwards, 32.0, 1.0, variances.sqrt())
    market = fg.RegimeModel(fg.GaussianOU(0, 0.8), 30.0, levels=[levels], transitions=CHAIN, probabilities=[1, 0])
    found = fg.price(fg.European(32.0, 6 / 365), market, fg.MonteCarlo(2**17, seed=0))
    assert_within_errors(found.value, truth, found.stderr)


@pytest.mark.parametrize("form", ["log", "additive"])
def test_forwards_are_martingales_in_each_regime(form):
    paths = model(form).simulate_market(
        DAYS, 40_000, seed=0, instruments=[fg.Forward("2027-02-20"), fg.Future("Feb-27")]
    )
    assert_mean(paths.spot[:, [0, 10, -1]], 30.0)
    assert torch.allclose(paths.forwards[:, -1, 0], paths.spot[:, -1])
    for regime in 0, 1:
        chosen = paths.forwards[paths.factors[:, 10, -1] == regime]
        assert_mean(chosen[:, -1] - chosen[:, 10], 0.0)


def test_back_ends_chunks_and_batches_give_the_same_paths():
    paths = model().simulate(DAYS, 300, seed=1)
    assert torch.allclose(paths, model().simulate(DAYS, 300, seed=1, backend="torch"), rtol=1e-12)
    assert torch.equal(paths, torch.cat(list(model().simulate_chunks(DAYS, 300, seed=1, chunk_size=70))))
    batch = model().with_parameters({"factor0.sigma": tensor([0.2, 0.4])})
    assert torch.allclose(batch.simulate(DAYS, 300, seed=1)[1], paths, rtol=1e-6)


def test_the_gradient_in_the_levels_is_that_of_differences():
    def value(levels):
        return fg.price(fg.Asian(30.0, DAYS), model(levels=levels), fg.MonteCarlo(4096, seed=0)).value

    levels, bump = tensor([[0.5, 3.0], [0.2, 5.0]], grad=True), tensor([[0, 1e-3], [0, 1e-3]])
    (gradient,) = torch.autograd.grad(value(levels), levels)
    difference = (value(levels.detach() + bump) - value(levels.detach() - bump)) / 2
    assert (gradient * bump).sum().item() == pytest.approx(difference.item(), rel=5e-3)


def test_engines_that_cannot_take_it_say_so_and_the_default_can():
    asian, swing = (
        fg.Asian(30.0, DAYS),
        fg.Swing(30.0, DAYS, max_rights=len(fg.year_fractions(DAYS, "2027-01-20"))),
    )
    for contract, engine in (asian, fg.Fourier()), (swing, fg.DynamicProgramming()):
        with pytest.raises(ValueError, match="regimes"):
            fg.price(contract, model(), engine)
    found, strip = fg.price(swing, model()), fg.price(fg.OptionStrip(30.0, DAYS), model())
    assert_within_errors(found.value, strip.value, (found.stderr**2 + strip.stderr**2).sqrt())


def test_it_is_stored_whole(tmp_path):
    fg.save_model(model(), tmp_path / "m.yaml")
    assert torch.equal(fg.load_model(tmp_path / "m.yaml").simulate(DAYS, 9, seed=0), model().simulate(DAYS, 9, seed=0))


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
