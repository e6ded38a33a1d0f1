import math

import pytest
import torch
from scipy import stats

import torchfgmc as fg
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE

from references import GAS, POWER, SPIKES, assert_within_errors, lines, process_of, tensor

TIMES = [0.0, 0.02, 0.05, 0.1]
CURVE = fg.ForwardCurve([0.0, 1.0], [20.0, 30.0])


def market(form):
    factors, loadings = [fg.GaussianOU(4, 0.5), SPIKES, fg.GaussianOU(1, 0.3)], [[1, 1, 0], [0, 0.3, 1]]
    return fg.MultiCommodityModel(factors, {"power": 2.0, "gas": 1.0}, loadings, 0.6, 0.05, form, [0.1, 0.2, -0.1])


@pytest.mark.parametrize("line", lines("european"), ids=lambda line: line["process"])
def test_reference_europeans(line):
    result = fg.price(fg.European(line["strikes"], line["maturity"]), fg.SpotModel(process_of(line)), fg.Fourier())
    assert (result.value - tensor(line["calls"])).abs().max() < 1e-8


@pytest.mark.parametrize("line", lines("asian"), ids=lambda line: line["process"])
def test_reference_asians(line):
    asian = fg.Asian(line["strikes"], fg.Schedule(end=line["steps"] * line["dt"], steps=line["steps"]))
    result = fg.price(asian, fg.SpotModel(process_of(line)), fg.MonteCarlo(10**6, seed=0))
    assert_within_errors(result.value, tensor(line["calls"]), torch.hypot(result.stderr, tensor(line["stderr"])))


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_gaussian_factor_has_blacks_prices(kind):
    model, strikes = fg.SpotModel(fg.GaussianOU(4, 1), 30.0, rate=0.03), [10.0, 30.0, 70.0]
    volatility = math.sqrt(-math.expm1(-4) / 8 / 0.5) * math.exp(-4 * 0.1)
    value = fg.price(fg.European(strikes, 0.5, kind, fg.Forward(0.6)), model).value
    torch.testing.assert_close(value, fg.black76(30.0, strikes, 0.5, volatility, 0.03, kind), rtol=0, atol=1e-10)
    assert fg.implied_volatility(value, 30.0, strikes, 0.5, 0.03, kind).tolist() == pytest.approx([volatility] * 3)


def test_the_additive_gaussian_model_has_bacheliers_price():
    sd, model = 20 * math.sqrt(-math.expm1(-4) / 8), fg.SpotModel(fg.GaussianOU(4, 20), -2.0, form="additive")
    expected = 3 * stats.norm.cdf(3 / sd) + sd * stats.norm.pdf(3 / sd)
    assert fg.price(fg.European(-5.0, 0.5), model).value.item() == pytest.approx(expected, abs=1e-10)


def test_implied_volatility_has_a_gradient():
    volatility = tensor([0.2, 0.5, 0.9], grad=True)
    prices = fg.black76(1.0, [0.9, 1.0, 1.5], 0.5, volatility, kind="put")
    fg.implied_volatility(prices, 1.0, [0.9, 1.0, 1.5], 0.5, kind="put").sum().backward()
    assert volatility.grad.tolist() == pytest.approx([1, 1, 1])


def test_extreme_strikes_and_an_expiry_today():
    model = fg.SpotModel(POWER, 20.0)
    assert fg.price(fg.European([-1, 0, 1e-9, 1e6], 0.1), model).value.tolist() == pytest.approx(
        [21, 20, 20, 0], abs=1e-7
    )
    for engine in fg.Fourier(), fg.MonteCarlo(10, seed=0):
        assert fg.price(fg.European([15, 25], 0.0), model, engine).value.tolist() == pytest.approx([5, 0])


ONE = fg.SpotModel(GAS, CURVE, 0.05, x0=0.2)
TWO = fg.SpotModel([fg.GaussianOU(4, 0.5), SPIKES], CURVE, 0.05)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (fg.European([20, 23], 0.1, "put"), TWO),
        (fg.Digital([21, 25], 0.1, "put", payout=3), fg.SpotModel(SPIKES, 22.0)),
        (fg.OptionStrip([20, 23], TIMES), ONE),
        (fg.European([20, 22], 0.05, underlying=fg.Future(0.06, 0.1)), ONE),
        (fg.European(21, 0.1, underlying=fg.Forward(0.05)), TWO),
        (fg.Asian([20, 22], TIMES, average="geometric", past_fixings=[18, 25]), TWO),
        (fg.SparkSpread(0, TIMES, heat_rate=2), market("log")),
        (fg.SparkSpread(0, 0.1, heat_rate=2, kind="put"), market("log")),
        (fg.CalendarSpread(0, 0.1, fg.Forward(0.11), fg.Forward(0.2)), fg.SpotModel(SPIKES, CURVE)),
        (fg.SparkSpread([-0.1, 0.2], TIMES, heat_rate=2), market("additive")),
        (fg.Asian(2, TIMES, past_fixings=[1.5], underlying=fg.Spot("power")), market("additive")),
        (fg.CalendarSpread(0, 0.1, fg.Future(0.09, 0.12, "gas"), fg.Future(0.3, 0.4, "gas")), market("additive")),
    ],
)
def test_fourier_and_monte_carlo_agree(contract, model):
    sampled = fg.price(contract, model, fg.MonteCarlo(200_000, seed=0))
    assert (sampled.stderr > 0).all()
    assert_within_errors(sampled.value, fg.price(contract, model, fg.Fourier()).value, sampled.stderr)


def test_no_arbitrage_relations():
    book = [
        fg.Barrier(21, 25, TIMES, "up", "out"),
        fg.Barrier(21, 25, TIMES, "up", "in"),
        fg.European(21, 0.1),
        fg.Barrier(21, 1e-9, TIMES, "down"),
        fg.CustomPayoff(lambda s: (s[..., -1] - 21).clamp(min=0) * (s.amax(-1) < 25), TIMES),
        fg.Asian(21, TIMES, average="geometric"),
        fg.Asian(21, TIMES),
        fg.OptionStrip(21, TIMES),
    ]
    out, knocked_in, call, never_out, custom, geometric, asian, strip = fg.price(
        book, TWO, fg.MonteCarlo(10**4, 0)
    ).value.tolist()
    assert [out + knocked_in, never_out, custom] == pytest.approx([call, call, out])
    assert 0 < geometric < asian < strip / 4


def test_a_book_prices_as_its_parts_whatever_the_chunks_or_back_end():
    contracts = [
        fg.Asian([19, 22], TIMES[1::2], past_fixings=[20]),
        fg.Digital(21, 0.05),
        fg.European([20, 21], 0.1, "put"),
    ]
    book, engine = fg.Book(contracts, [2, -5, 1]), fg.MonteCarlo(5001, seed=0)
    fused, plain = (
        fg.price(book, ONE, engine),
        fg.price(book, ONE, fg.MonteCarlo(5001, 0, backend="torch", chunk_size=700)),
    )
    for part in lambda r: r.value, lambda r: r.stderr, lambda r: r.total.value, lambda r: r.total.stderr:
        torch.testing.assert_close(part(fused), part(plain), rtol=0.1 * DEFAULT_TOLERANCE, atol=0)
    puts = contracts[2].payoff(ONE.simulate(TIMES, 5001, seed=0)[:, -1:]) * math.exp(-0.005)
    torch.testing.assert_close(fused.value[3:], puts.mean(0))
    torch.testing.assert_close(fused.stderr[3:], puts.std(0) / 5001**0.5)
    assert fused.total.value.item() == pytest.approx((fused.value @ tensor([2, 2, -5, 1, 1])).item())


def test_dates_stand_for_years():
    model = fg.SpotModel(GAS, 20.0, valuation_date="2027-01-01")
    assert fg.price(fg.European(20, "2027-03-15"), model).value == fg.price(fg.European(20, 0.2), model).value


@pytest.mark.parametrize(
    "options", [{}, {"antithetic": True}, {"sobol": True}, {"control_variate": True}, {"target_stderr": 0.02}]
)
def test_errors_cover_the_truth_at_their_nominal_rate(options):
    asian, model, runs = fg.Asian(20.0, TIMES[1:]), fg.SpotModel(GAS, 20.0), 60 if "sobol" in options else 200
    truth = fg.price(asian, model, fg.MonteCarlo(2**21, 12345, sobol=True, control_variate=True)).value
    n_paths = None if "target_stderr" in options else 4096
    results = [fg.price(asian, model, fg.MonteCarlo(n_paths, seed, **options)) for seed in range(runs)]
    scores = torch.stack([(result.value - truth) / result.stderr for result in results])
    assert abs((scores.abs() < 1.96).double().mean() - 0.95) < 3 * (0.95 * 0.05 / runs) ** 0.5
    assert abs(scores.std() - 1) < 4 / (2 * runs) ** 0.5


def test_variance_reduction_and_running_to_a_target():
    asian, model = fg.Asian(20.0, TIMES[1:]), fg.SpotModel(GAS, 20.0)

    def error(**options):
        return fg.price(asian, model, fg.MonteCarlo(2**16, 0, **options)).stderr

    assert error(antithetic=True) < error()
    assert max(error(sobol=True), error(control_variate=True)) < error() / 5
    assert 0.0015 < fg.price(asian, model, fg.MonteCarlo(seed=0, target_stderr=0.002)).stderr <= 0.002
    with pytest.warns(RuntimeWarning, match="target_stderr"):
        error(target_stderr=1e-6)


def test_calls_without_a_variance_use_parity_or_warn():
    model, call = fg.SpotModel(fg.OUTS(2, 0.5, 0.5, 1.2, 3, 1, 1), rate=0.1), fg.European([0.8, 1, 1.3, 2], 0.5)
    for backend in "fused", "torch":
        result = fg.price(call, model, fg.MonteCarlo(10**5, seed=0, backend=backend))
        assert_within_errors(result.value, fg.price(call, model).value, result.stderr)
        assert result.stderr.max() < 2 / 10**2.5
    with pytest.warns(RuntimeWarning, match="infinite variance"):
        fg.price(fg.Barrier(1, 0.5, TIMES, "down"), model, fg.MonteCarlo(100, seed=0))


def test_risk_of_a_gaussian_position_has_its_closed_form():
    model, sd = fg.SpotModel(fg.GaussianOU(4, 20), 0.0, form="additive"), 2 * 20 * math.sqrt(-math.expm1(-4) / 8)
    book = fg.Book([fg.European(0, 0.5), fg.European(0, 0.5, "put")], [2, -2])
    risks, quantile = [fg.risk(book, model, 0.99, 20_000, seed) for seed in range(60)], stats.norm.ppf(0.99)
    for name, truth in ("var", quantile), ("expected_shortfall", stats.norm.pdf(quantile) / 0.01):
        scores = torch.stack([(getattr(r, name).value - sd * truth) / getattr(r, name).stderr for r in risks])
        assert abs(scores.mean()) < 4 / 60**0.5
        assert abs(scores.std() - 1) < 4 / 120**0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.European(math.nan, 1), "strike"),
        (lambda: fg.European(1, -1), "maturity"),
        (lambda: fg.European(1, [1, 2]), "maturity must be one time"),
        (lambda: fg.European(1, 1, "cal"), "kind"),
        (lambda: fg.Asian(1, [1, 0.5]), "times must be strictly increasing"),
        (lambda: fg.Asian(1, []), "times"),
        (lambda: fg.Book([fg.European(1, 1)], [1, 2]), "quantities"),
        (lambda: fg.MonteCarlo(1), "n_paths"),
        (lambda: fg.price(fg.Asian(1, [0.5, 2]), ONE), "curve ends"),
        (lambda: fg.price(fg.Asian(1, TIMES), ONE, fg.Fourier()), "Fourier cannot"),
        (lambda: fg.price(fg.European(1, 1), GAS), "SpotModel"),
        (lambda: fg.price(fg.European(1, 1), ONE, fg.MonteCarlo(control_variate=True)), "control_variate"),
        (lambda: fg.price(fg.CustomPayoff(lambda s: s, TIMES), ONE), "one payoff a path"),
        (lambda: fg.price(fg.CustomPayoff(lambda s: (s[..., 1] - 25).log(), TIMES), ONE, fg.MonteCarlo(99, 0)), "NaN"),
        (lambda: fg.implied_volatility(0.05, 1.0, 0.9, 1.0), "no implied volatility"),
        (lambda: fg.risk(fg.European(1, 1), ONE, level=99), "level"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("form", ["log", "additive"])
@pytest.mark.parametrize("factors", [fg.OUNTS(20, 0.5, 0.02, 1.2, 0.5), fg.OUTS(50, -1, -1, 5, 5, 20, 0)])
def test_a_long_strip_and_its_gradient_are_those_of_its_europeans(factors, form):
    b = factors.b.clone().requires_grad_()
    model = fg.SpotModel(factors.with_parameters({"b": b}), ([0.0, 1.0], [19.0, 23.0]), 0.03, form)
    times = [0.0, *(1.5**k / 8760 for k in range(20))]
    strip = fg.price(fg.OptionStrip([15.0, 19.0, 26.0], times), model).value
    parts = sum(fg.price(fg.European([15.0, 19.0, 26.0], time), model).value for time in times)
    torch.testing.assert_close(strip, parts, rtol=0, atol=1e-9)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), b) for value in (strip, parts)))
