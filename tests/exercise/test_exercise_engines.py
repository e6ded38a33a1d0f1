import json

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
POWER = fg.OUTS(b=40, alpha_p=0.6, alpha_n=0.6, beta_p=4, beta_n=8, c_p=8, c_n=10)
KLUGE = [fg.GaussianOU(4, 1), fg.OUTS(5, -1, -1, 5, 5, 20, 0, 0.8)]
UNEVEN = [0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3]
CURVE = ([0.0, 0.1, 0.3], [20.0, 18.0, 24.0])


def days(n, every=1):
    return [every * day / 365 for day in range(1, n + 1)]


def value(contract, model, engine=None):
    return fg.price(contract, model, engine).value.item()


def sampled(contract, model, **options):
    return fg.price(contract, model, fg.LeastSquaresMonteCarlo(20_000, seed=0, n_fit_paths=10_000, **options))


@pytest.mark.parametrize(("process", "expected"), [(GAS, [42.133, 53.888, 102.962]), (POWER, [38.725, 47.837, 111.55])])
def test_one_factor_references(process, expected):
    storage = fg.Storage(days(120), 20, 1, 1, 0.1, 0.1, 0, 0)
    contracts = fg.Swing(20.0, days(60), 0, 15), fg.Swing(20.0, days(60), 10, 25), storage
    assert [value(contract, fg.SpotModel(process, 20.0)) for contract in contracts] == pytest.approx(expected, rel=5e-4)


def test_gaussian_storage_reference():
    process, times = fg.GaussianOU(1, 0.5), torch.arange(1, 367, dtype=torch.float64) / 366
    model = fg.SpotModel(process, (times, torch.exp(3 + process.cumulant(2, times) / 2)), rate=0.1)
    assert value(fg.Storage(times, 50, 1, 1, end_value="spot"), model) == pytest.approx(69.754, rel=5e-4)


def test_kluge_reference_by_both_engines():
    swing, model = fg.Swing(30.0, days(12, 30), 0, 4), fg.SpotModel(KLUGE, 30.0)
    exact, estimate = fg.price(swing, model), sampled(swing, model)
    assert exact.value.item() == pytest.approx(37.840, rel=5e-4)
    assert 0.99 * 37.840 < estimate.value < 37.840 + 3 * estimate.stderr
    assert torch.allclose(estimate.volume, exact.volume, atol=0.04)
    assert torch.allclose(estimate.delta, exact.delta, rtol=0.03)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(
    "model",
    [
        fg.SpotModel(POWER, CURVE, rate=0.05, x0=0.1),
        fg.SpotModel(KLUGE, CURVE, rate=0.05, x0=[-0.1, 0.2]),
        fg.SpotModel(fg.OUNTS(10, 0.5, 0.05, 30.0, 10.0), CURVE, rate=0.05, form="additive", x0=-2.0),
    ],
)
def test_unlimited_swing_is_a_strip_of_europeans(model, kind):
    result = fg.price(fg.Swing(21.0, UNEVEN, kind=kind), model)
    strip = fg.price(fg.OptionStrip(21.0, UNEVEN, kind=kind), model, fg.Fourier()).value
    assert abs(result.value - strip) <= result.error <= 5e-4 * strip
    boundary = result.boundary["exercise"][4:, 0]
    assert torch.allclose(boundary, torch.full_like(boundary, 21.0))


def best_plan(prices, capacity, up, down, start, end):
    """A linear programme in the injections and withdrawals, with costs of 0.1 and fuel losses of 2%."""
    net = np.kron([1, -1], np.tri(len(prices)))
    cost = np.concatenate([prices / 0.98 + 0.1, 0.1 - 0.98 * prices])
    room, bounds = np.repeat([capacity - start, start], len(prices)), np.repeat([[0, up], [0, down]], len(prices), 0)
    return -linprog(cost, np.vstack([net, -net]), room, net[-1:], [end - start], bounds).fun


@pytest.mark.parametrize(
    ("terms", "rel"), [((3, 1, 2, 0, 0), 1e-9), ((3.3, 1, 1.5, 0.4, 1.2), 1e-9), ((3, 1, 2**0.5, 1, 1), 2e-3)]
)
def test_storage_lies_between_intrinsic_and_perfect_foresight(terms, rel):
    model, (capacity, up, down, start, end) = fg.SpotModel(GAS, CURVE), terms
    storage = fg.Storage(UNEVEN, capacity, up, down, 0.1, 0.1, start, end, injection_loss=0.02, withdrawal_loss=0.02)
    result, estimate = fg.price(storage, model), sampled(storage, model, levels=30)
    assert result.intrinsic.item() == pytest.approx(best_plan(result.forward.numpy(), *terms), rel=rel)
    foresight = np.array([best_plan(path, *terms) for path in model.simulate(UNEVEN, 100, seed=0).numpy()])
    assert result.intrinsic < result.value < foresight.mean() + 3 * foresight.std() / 10
    assert -4 * estimate.stderr - 0.01 * result.value < estimate.value - result.value < 4 * estimate.stderr
    assert [result.inventory[-1].item(), estimate.inventory[-1].item()] == pytest.approx([end, end])


def test_more_freedom_is_worth_more():
    model = fg.SpotModel(fg.GaussianOU(10, 1), CURVE)
    ratcheted = fg.Storage(UNEVEN, 3, {0: 1.0, 3: 0.5}, {0: 0.5, 3: 1.0})
    for contracts in (
        [fg.Swing(20.0, UNEVEN, max_rights=rights) for rights in (0, 1, 2.5, 4)],
        [fg.Storage(UNEVEN, capacity, 1, 1) for capacity in (1, 2, 3)],
        [fg.Storage(UNEVEN, 3, 0.5, 0.5), ratcheted, fg.Storage(UNEVEN, 3, 1, 1)],
        [fg.Swing(22.0, UNEVEN, min_rights=5, penalty=penalty) for penalty in (None, 1.0, 0.0)],
        [fg.Swing(20.0, UNEVEN, max_rights=2, excess_penalty=penalty) for penalty in (None, 1.0, 0.0)],
    ):
        assert (np.diff([value(contract, model) for contract in contracts]) > 0.01).all()


def test_daily_minimum_is_a_forward_and_volumes_scale():
    model = fg.SpotModel(fg.GaussianOU(10, 1), CURVE)
    forwards = (model.forward_curve(UNEVEN) - 20).sum().item()
    large = fg.Swing(20.0, UNEVEN, min_daily=0.3e9, max_daily=1e9, max_total=(8 * 0.3 + 3 * 0.7) * 1e9)
    small = value(fg.Swing(20.0, UNEVEN, max_rights=3), model)
    assert value(large, model) / 1e9 == pytest.approx(0.3 * forwards + 0.7 * small, rel=1e-6)


def test_gradients_and_deltas_match_differences():
    swing, model = fg.Swing(20.0, days(8, 10), 2, 4), fg.SpotModel(GAS, CURVE, rate=0.05, x0=0.1)
    leaves = {name: x.clone().requires_grad_() for name, x in model.named_parameters().items()}
    result = fg.price(swing, model.with_parameters(leaves))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(result.value, leaves["rate"], create_graph=True)
    result.value.backward()
    assert torch.allclose(leaves["forward_curve.prices"].grad, result.delta)
    fine = fg.DynamicProgramming(1e-5)  # a difference magnifies the grid's error
    for name in "sigma", "b", "kappa", "rate", "x0", "forward_curve.prices":
        x = leaves[name].detach()
        up, down = (value(swing, model.with_parameters({name: x * factor}), fine) for factor in (1.02, 0.98))
        assert (leaves[name].grad * x).sum().item() == pytest.approx((up - down) / 0.04, rel=0.02), name
    with pytest.raises(RuntimeError, match="forward curve, rate and x0"):
        sampled(swing, model.with_parameters(leaves)).value.backward()


def test_own_paths_and_chunks():
    swing, model = fg.Swing(20.0, UNEVEN, 1, 3), fg.SpotModel(GAS, CURVE, rate=0.05)
    paths, exact = model.simulate(UNEVEN, 60_000, seed=0).numpy(), value(swing, model)
    result = fg.LeastSquaresMonteCarlo(seed=0).price_paths(swing, paths, rate=0.05)
    assert result.n_paths == 40_000 and abs(result.value - exact) < 4 * result.stderr
    assert sampled(swing, model, chunk_size=3000).value.item() == pytest.approx(sampled(swing, model).value.item())


def test_correlated_factors_fall_to_least_squares():
    factors = [fg.GaussianOU(4, 0.8), fg.GaussianOU(1, 0.4)]
    model = fg.MultiCommodityModel(factors, {"power": 20.0, "gas": 21.0}, [[1, 1], [0, -1]], correlation=0.6)
    for name in model.commodities:
        result = fg.price(
            fg.Swing(20.0, UNEVEN, commodity=name), model, None if name == "gas" else fg.LeastSquaresMonteCarlo(seed=0)
        )
        strip = fg.price(fg.OptionStrip(20.0, UNEVEN, underlying=fg.Spot(name)), model, fg.MonteCarlo(10**6, 0))
        assert abs(result.value - strip.value) < 4 * torch.hypot(result.stderr, strip.stderr)
    with pytest.raises(ValueError, match="correlated"):
        fg.price(fg.Swing(20.0, UNEVEN, commodity="power"), model, fg.DynamicProgramming())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Swing(20.0, days(5), min_rights=6), r"min_rights=6 cannot be met.*times\[4\]"),
        (lambda: fg.Swing(20.0, days(5), min_daily=1, max_total=2.5), r"max_total=2.5 cannot.*times\[2\]"),
        (lambda: fg.Swing([20.0, 21.0], days(5)), "each of 5 times"),
        (lambda: fg.Storage(days(5), 10, 1e-12, 1, end_inventory=6), r"end_inventory=6 cannot.*times\[4\]"),
        (lambda: fg.Storage(days(3), 1e-11, 1e-12, 1, min_inventory=[0, 3e-12, 0]), r"min_inventory.*times\[1\]"),
        (
            lambda: fg.price(fg.Swing(1.0, ["2027-01-05"], 2), fg.SpotModel(GAS, valuation_date="2027-01-01")),
            "by 2027-01-05",
        ),
    ],
)
def test_impossible_terms_name_the_date_and_the_bound(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_forced_terms_survive_rounding_and_results_are_written(tmp_path):
    storage = from_spec(to_spec(fg.Storage(days(10), 1e9, 1e9 / 10 / 3, 0, end_inventory=1e9 / 3)))
    result = fg.price(storage, fg.SpotModel(fg.GaussianOU(4, 1), 20.0))
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["value"] == pytest.approx(-20e9 / 3)
    result.plot(tmp_path / "storage.png")
    assert (tmp_path / "storage.png").read_bytes().startswith(b"\x89PNG")


def test_today_alone_is_worth_its_payoff():
    assert value(fg.Swing(18.0, [0.0]), fg.SpotModel(GAS, 20.0)) == pytest.approx(2.0)
