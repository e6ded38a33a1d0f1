import math

import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from references import GAS, SPIKES, assert_mean, tensor

CURVE = fg.ForwardCurve([0.0, 0.1, 1.0], [20.0, 26.0, 22.0])
TIMES = [0.0, 0.05, 0.1, 0.115, 0.2]


def two_commodities(form="log", correlation=0.6):
    factors = [fg.GaussianOU(4, 0.5), SPIKES, fg.GaussianOU(1, 0.3)]
    curves, loadings = {"power": CURVE, "gas": 10.0}, [[1, 1, 0.5], [0, -0.3, 1]]
    return fg.MultiCommodityModel(factors, curves, loadings, correlation, form=form)


@pytest.mark.parametrize("form", ["log", "additive"])
def test_forwards_and_futures_are_martingales(form):
    instruments = [fg.Forward(0.2, "power"), fg.Future(0.1, 0.13, "power", steps=3), fg.Forward(0.5, "gas")]
    paths = two_commodities(form).simulate_market(TIMES, 100_000, seed=0, instruments=instruments)
    assert_mean(paths.spot, torch.stack([CURVE(TIMES), torch.full([5], 10.0)], 1))
    assert paths.forwards[0, 0].tolist() == pytest.approx([*CURVE([0.2, 0.11]).tolist(), 10.0])
    moves = paths.forwards.diff(dim=1)
    assert_mean(moves, 0)
    for state in paths.factors[:, :-1].unbind(-1):
        assert_mean(moves * state[..., None].tanh(), 0)
    torch.testing.assert_close(paths.forwards[:, -1, 0], paths.spot[:, -1, 0])


def test_the_forward_has_its_closed_form():
    model = fg.SpotModel(GAS, 20.0)
    paths = model.simulate_market([0.05], 10, seed=0, instruments=[fg.Forward(0.08)])
    x, correction = GAS.simulate([0.05], 10, seed=0), (GAS.log_cf(-1j, 0.03) - GAS.log_cf(-1j, 0.08)).real
    expected = 20 * torch.exp(math.exp(-20 * 0.03) * x + correction)
    torch.testing.assert_close(paths.forwards[..., 0], expected)
    torch.testing.assert_close(model.forward([0.05], 0.08, paths.factors), expected)


def test_correlated_factors_have_the_exact_covariance():
    x = two_commodities().simulate_market([0.1, 1.0], 100_000, seed=0).factors[:, -1]
    assert_mean(x[:, 0] * x[:, 2], 0.6 * 0.5 * 0.3 * -math.expm1(-5) / 5)
    assert_mean(x[:, 0] * x[:, 1], 0)


def test_equal_factors_are_independent_and_start_where_told():
    model = fg.SpotModel([GAS, GAS], 20.0)
    x = model.simulate_market([0.0, 1.0], 20_000, seed=0, x0=[0.1, torch.linspace(0, 1, 20_000)]).factors
    assert x[-1, 0].tolist() == [0.1, 1.0]
    assert torch.corrcoef(x[:, 1].T)[0, 1].abs() < 4 / 20_000**0.5


def test_a_batch_of_models_equals_the_loop():
    sigma, level = tensor([[0.2], [0.9]]), tensor([10.0, 20.0, 30.0])
    batch = fg.SpotModel([fg.GaussianOU(2, sigma), SPIKES], level, rate=level / 1000)
    single = fg.SpotModel([fg.GaussianOU(2, 0.9), SPIKES], 20.0, rate=0.02)
    torch.testing.assert_close(batch.simulate(TIMES, 50, seed=0)[1, 1], single.simulate(TIMES, 50, seed=0))
    for contract in fg.Asian([18.0, 20.0], TIMES), fg.OptionStrip([18.0, 20.0], TIMES):
        engine = fg.MonteCarlo(1000, seed=0, control_variate=True) if isinstance(contract, fg.Asian) else None
        torch.testing.assert_close(
            fg.price(contract, batch, engine).value[1, 1], fg.price(contract, single, engine).value
        )


def test_models_survive_as_plain_data():
    model = two_commodities(correlation=[[1, 0.2], [0.2, 1]])
    assert torch.equal(from_spec(to_spec(model)).simulate(TIMES, 10, seed=0), model.simulate(TIMES, 10, seed=0))


def everything(model):
    asian, future = fg.Asian([20.0, 21.0, 22.0, 23.0], TIMES, underlying=fg.Spot("power")), fg.Future(0.2, 0.21, "gas")
    yield model.simulate(TIMES, 64, seed=0, dtype=torch.float32, backend="torch")
    yield model.simulate_market(TIMES, 64, seed=0, instruments=[future]).forwards
    yield model.factors[1].innovation(0.0123).icdf(0.9)
    yield fg.price(asian, model, fg.MonteCarlo(256, seed=0, sobol=True, control_variate=True)).value
    yield fg.price(fg.SparkSpread(0.0, 0.1, 2.0), model).value
    yield fg.greeks(fg.Digital(10.0, 0.1, underlying=future), model, fg.MonteCarlo(256, seed=0)).gamma.value
    yield fg.risk(asian, model, 0.9, 256, seed=0).var.value
    yield fg.implied_volatility(fg.black76(model.forward(0.0, 0.1, commodity="gas"), 10.0, 1.0, 0.3), 10.0, 10.0, 1.0)
    yield fg.price(fg.Asian([1, 2, 3, 4], TIMES), fg.SpotModel(model.factors[1]), fg.MonteCarlo(256, seed=0)).value


def test_nothing_depends_on_the_default_device():
    with torch.device("meta"):
        results = list(everything(two_commodities().with_parameters({"factor1.b": 5.4321})))
    for result, expected in zip(
        results, everything(two_commodities().with_parameters({"factor1.b": 5.4321})), strict=True
    ):
        assert torch.equal(result, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_cpus_answers():
    for result, expected in zip(everything(two_commodities().to("cuda")), everything(two_commodities()), strict=True):
        assert result.is_cuda
        torch.testing.assert_close(result.cpu(), expected, rtol=1e-5, atol=1e-6)


def test_a_device_without_float64_leaves_the_tables_on_the_cpu():
    model = two_commodities().to("mps")
    assert model.device.type == "mps"
    assert {value.device.type for value in model.in_float64().named_parameters().values()} == {"cpu"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.SpotModel(fg.OUTS(1, 0.5, 0.5, 0.9, 3, 1, 1)), "forward is infinite.*beta_p"),
        (lambda: fg.SpotModel(GAS, -5.0), "forward_curve must be positive.*additive"),
        (lambda: fg.SpotModel(GAS, math.nan), "forward_curve"),
        (lambda: fg.SpotModel(GAS, [20.0, 21.0]), "no times"),
        (lambda: fg.SpotModel(GAS, rate=math.inf), "rate"),
        (lambda: fg.SpotModel(GAS, form="linear"), "form"),
        (lambda: fg.SpotModel(fg.GaussianOU(1, [1, 2]), tensor([1, 2, 3])), "broadcast"),
        (lambda: fg.SpotModel([GAS, GAS], x0=[0, 0, 0]), "x0"),
        (lambda: fg.SpotModel(fg.GaussianOU(1, 200)).simulate([1.0], 5), "overflow"),
        (lambda: fg.SpotModel(GAS, CURVE).simulate([2.0], 5), "curve ends"),
        (lambda: two_commodities(correlation=1.0), "positive definite"),
        (lambda: two_commodities(correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: fg.MultiCommodityModel([GAS], {"a": 1.0, "b": 1.0}, [[1]]), "loadings"),
        (lambda: fg.price(fg.European(1.0, 0.1), two_commodities()), "commodity must be one of"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
