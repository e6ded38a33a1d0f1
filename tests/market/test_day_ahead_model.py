import pytest
import torch

import torchfgmc as fg

from references import assert_mean, assert_within_errors, tensor

EVENING = fg.Profile.by_hour([0.0] * 17 + [1.0] * 4 + [0.0] * 3)
RAMP = fg.Profile.by_hour([hour / 12 - 1 for hour in range(24)])
HOURS = fg.Schedule.of("2027-03-26 to 2027-03-30")  # the clocks change on the 28th


def model(form="additive", sigma=300.0):
    unit = 1.0 if form == "additive" else 0.004
    factors = [fg.GaussianOU(100, sigma * unit), fg.OUNTS(200, 0.5, 0.01, 400 * unit), fg.GaussianOU(50, 100 * unit)]
    return fg.DayAheadModel(
        factors,
        80.0,
        form=form,
        valuation_date="2027-03-25 14:00",
        loadings=[1.0, EVENING, RAMP],
        calendar=fg.Calendar("Europe/Berlin"),
    )


def test_each_hour_reads_its_days_factors():
    paths = model().simulate_market(HOURS, 50, seed=0)
    assert len(paths.factors[0, :, 0].unique()) == 5 and paths.spot.shape[1] == 5 * 24 - 1
    timeline = model().timeline
    weights = torch.stack(
        [torch.ones_like(paths.times), EVENING.at(paths.times, timeline), RAMP.at(paths.times, timeline)], -1
    )
    assert torch.allclose(paths.spot, 80 + (paths.factors * weights).sum(-1))


def test_tomorrow_is_a_whole_step_away_and_today_is_known():
    paths = model().simulate(["2027-03-25 20:00", "2027-03-26 12:00"], 50_000, seed=0)
    assert (paths[:, 0] == 80).all()
    assert_mean((paths[:, 1] - 80) ** 2, fg.GaussianOU(100, 300).cumulant(2, 1 / 365))


@pytest.mark.parametrize("form", ["additive", "log"])
@pytest.mark.parametrize(
    "contract",
    [
        fg.OptionStrip(85.0, HOURS),
        fg.European(80.0, "2027-03-28 18:00", underlying=fg.Future("2027-03-29", "2027-03-30")),
    ],
)
def test_fourier_agrees_with_monte_carlo(form, contract):
    sampled = fg.price(contract, model(form), fg.MonteCarlo(2**15, seed=0))
    assert_within_errors(sampled.value, fg.price(contract, model(form), fg.Fourier()).value, sampled.stderr)


def test_paths_carry_gradients():
    sigma = tensor(300.0, grad=True)
    paths = model(sigma=sigma).simulate_market(HOURS, 20, seed=0)
    (gradient,) = torch.autograd.grad(paths.spot.sum(), sigma)
    assert gradient.item() == pytest.approx(paths.factors[..., 0].sum().item() / 300, rel=1e-4)
