"""torch.func gives what ordinary autograd and a loop give, for every kind of model."""

import pytest
import torch
from common.kinds import KINDS, TIMES, names_of
from torch.func import grad_and_value, jvp, vmap

import torchfgmc as fg


@pytest.mark.parametrize("what", ["paths", "prices"])
def test_derivatives_in_every_parameter_are_those_of_autograd(kind, model, what):
    parameters = {name: value for name, value in model.named_parameters().items() if name not in model.switched_off()}
    series = names_of(model)[-1]
    engines = [fg.MonteCarlo(32, seed=1)] + [fg.Fourier(1e-4)] * ("fourier" not in KINDS[kind].refusals)

    def total(moves):
        moved = model.with_parameters({name: parameters[name] + moves[i] for i, name in enumerate(parameters)})
        if what == "paths":
            paths = moved.simulate_market(TIMES[:2], 8, seed=1, instruments=[fg.Forward(TIMES[-1], series)])
            return paths.spot.square().mean() + paths.forwards.mean() + paths.factors.mean()
        call = fg.European(30.0 + moves[-1], TIMES[0], underlying=fg.Spot(series))
        return sum(fg.price(call, moved, engine).value for engine in engines)

    moves = torch.full([len(parameters) + 1], 1e-4, dtype=torch.float64)
    leaf = moves.clone().requires_grad_()
    value = total(leaf)
    (slopes,) = torch.autograd.grad(value, leaf)
    assert slopes.count_nonzero() >= 3
    found = vmap(grad_and_value(total))(moves[None])
    torch.testing.assert_close(found, (slopes[None], value[None]), rtol=1e-7, atol=1e-10)
    if what == "paths":
        direction = torch.linspace(1, 2, len(moves), dtype=torch.float64)
        torch.testing.assert_close(jvp(total, (moves,), (direction,))[1], slopes @ direction, rtol=1e-9, atol=0)
