"""The transforms of torch.func, through draws and prices."""

import functools
import math

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vjp, vmap

import torchfgmc as fg

from references import tensor

TIMES = [0.1, 0.2]
ONE = tensor(1.0)
POINTS = tensor([0.9, 1.1])
PLAIN = fg.SpotModel(fg.GaussianOU(3.0, 0.5), 30.0)
ENGINE = fg.MonteCarlo(64, seed=0)


def model_at(x):
    return fg.SpotModel(fg.OUNTS(10.0, 0.5, 0.02, x), 31 * x, rate=0.03 * x)


def on_payoff(function):
    return fg.price(fg.CustomPayoff(function, TIMES, continuous=True), PLAIN, ENGINE).value


def call_on(prices, strike):
    return (prices[..., 0] - strike).relu()


CASES = {
    "process": lambda x: fg.OUNTS(10.0, 0.5, 0.02, x).simulate(TIMES, 2, seed=0, x0=x),
    "float32": lambda x: fg.SpotModel(fg.GaussianOU(3, x), 30.0).simulate(TIMES, 2, seed=0, dtype=torch.float32),
    "chunks": lambda x: fg.price(fg.Digital(30 * x, 0.1), model_at(x), fg.MonteCarlo(64, 0, chunk_size=32)).value,
    "strikes": lambda x: fg.price(fg.Asian(x * tensor([29.0, 30.0]), TIMES), PLAIN, ENGINE).value,
    "book": lambda x: fg.price(fg.Book([fg.Asian(30.0, TIMES)] * 2, [x, 2.0]), PLAIN, ENGINE).total.value,
    "closure": lambda x: on_payoff(lambda prices: call_on(prices, 30 * x)),
    "partial": lambda x: on_payoff(functools.partial(call_on, strike=30 * x)),
    "fourier": lambda x: fg.price(fg.European([29.0, 30.0], 0.1), model_at(x)).value,
}


@pytest.mark.parametrize("case", CASES)
def test_every_transform_agrees_with_autograd_and_a_loop(case):
    function = CASES[case]
    slopes = torch.stack([torch.autograd.functional.jacobian(function, x) for x in POINTS])
    assert slopes.all()
    close = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=0, check_dtype=False)
    close(vmap(function)(POINTS), torch.stack([function(x) for x in POINTS]))
    close(jacrev(function)(POINTS[0]), slopes[0])
    close(jacfwd(vmap(function))(POINTS).sum(-1), slopes)
    leaf = POINTS.clone().requires_grad_()
    close(torch.autograd.grad(vmap(function)(leaf).sum(), leaf)[0], slopes.reshape(2, -1).sum(1))


def test_a_gaussian_path_is_its_own_derivative_in_the_volatility():
    paths, tangent = jvp(lambda sigma: fg.GaussianOU(3.0, sigma).simulate(TIMES, 1000), (2 * ONE,), (ONE,))
    torch.testing.assert_close(tangent, paths / 2)


def test_draws_without_a_seed_follow_torchs_generator_and_vmaps_randomness():
    def draw(sigma):
        return fg.GaussianOU(3.0, sigma).simulate(TIMES, 3)

    with torch.random.fork_rng():
        torch.manual_seed(1)
        expected = draw(1.0)
        torch.manual_seed(1)
        torch.testing.assert_close(jacrev(draw)(ONE), expected)
    twins = torch.ones(2, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="randomness"):
        vmap(draw)(twins)
    assert torch.equal(*vmap(draw, randomness="same")(twins))
    assert not torch.equal(*vmap(draw, randomness="different")(twins))
    assert not torch.equal(*vmap(lambda x: x * draw(1.0), randomness="different")(twins))


def test_a_module_that_holds_a_model_takes_functional_call():
    class Mean(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = fg.SpotModel(fg.GaussianOU(3.0, nn.Parameter(tensor(0.5))), 30.0)

        def forward(self):
            paths = self.model.simulate_market(TIMES, 8, seed=0)
            assert not paths.times.requires_grad
            return self.model.forward(paths.times, 0.5, paths.factors).mean()

    module = Mean()
    module().backward()
    ((name, sigma),) = module.named_parameters()
    found = grad(lambda values: functional_call(module, values))({name: sigma.detach()})
    torch.testing.assert_close(found[name], sigma.grad)


def test_a_later_change_of_the_model_does_not_reach_a_vjp():
    process = fg.GaussianOU(3.0, 1.0)
    paths, pull = vjp(lambda x0: process.simulate([0.1], 1, seed=0, x0=x0), ONE)
    process.b = tensor(5.0)
    assert pull(torch.ones_like(paths))[0].item() == pytest.approx(math.exp(-0.3))


@pytest.mark.parametrize("transform", [vmap, jacrev, jacfwd, lambda function: vmap(jacrev(function))])
def test_bad_parameters_are_refused(transform):
    with pytest.raises(ValueError, match="sigma must be finite and above 0, but got -1"):
        transform(lambda x: fg.GaussianOU(3.0, x).simulate(TIMES, 2, seed=0))(tensor([1.0, -1.0]))


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_what_has_no_derivative_is_refused_and_not_zero(transform):
    class Hidden:
        __slots__ = ["strike"]

        def __init__(self, strike):
            self.strike = strike

        def __call__(self, prices):
            return call_on(prices, self.strike)

    for function, message in [
        (lambda x: on_payoff(Hidden(30 * x)), "cannot be found"),
        (lambda x: PLAIN.simulate(x[None], 2, seed=0), "none in time"),
        (lambda x: fg.price(fg.Swap(30 * x, TIMES), PLAIN).value, "there is none in it"),
        (lambda x: next(model_at(x).simulate_chunks(TIMES, 2, seed=0)), "only simulate"),
    ]:
        with pytest.raises(ValueError, match=message):
            transform(function)(ONE)


@pytest.mark.parametrize("outer", [jacrev, jacfwd])
@pytest.mark.parametrize("inner", [jacrev, jacfwd])
def test_second_derivatives_are_right_or_refused(outer, inner):
    def call(forward, engine=None):
        return fg.price(fg.European(1.0, 1.0), fg.SpotModel(fg.GaussianOU(3.0, 0.5), forward), engine).value

    deviation = 0.5 * math.sqrt(-math.expm1(-6) / 6)
    gamma = math.exp(-(deviation**2) / 8) / (deviation * math.sqrt(2 * math.pi))
    assert outer(inner(call))(ONE).item() == pytest.approx(gamma, rel=1e-6)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        outer(inner(call))(ONE, ENGINE)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        outer(inner(CASES["float32"]))(ONE)


def test_paths_have_second_derivatives_in_the_curve():
    def squares(forward):
        return fg.SpotModel(fg.GaussianOU(3.0, 0.5), forward).simulate(TIMES, 4, seed=0).square().sum()

    torch.testing.assert_close(hessian(squares)(ONE), 2 * squares(ONE))


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_a_model_can_be_marked_within_a_derivative(transform):
    def spot(quote):
        return PLAIN.mark("2027-01-28", {"BOM": 30.0, "Feb-27": quote}).simulate(["2027-02-02"], 2, seed=0)

    torch.testing.assert_close(transform(spot)(30 * ONE), spot(30.0) / 30)


def test_a_heat_rate_with_a_tangent_is_refused_and_not_dropped():
    with pytest.raises(ValueError, match="heat_rate must be a plain number"):
        jvp(lambda x: fg.SparkSpread(1.0, 0.1, heat_rate=x).strike, (ONE,), (ONE,))
