"""Code that draws, under torch.compile."""

import pytest
import torch

import torchfgmc as fg

from references import tensor

DAYS = ["2027-01-29", "2027-01-31"]


def model_at(sigma):
    return fg.SpotModel(fg.OUNTS(10.0, 0.5, 0.02, sigma), 30 * sigma, valuation_date="2027-01-28")


MODEL = model_at(1.0)


@pytest.fixture(autouse=True)
def afresh():
    yield
    torch.compiler.reset()


def in_every_way(sigma):
    model = model_at(sigma)
    parts = [
        model.simulate(DAYS, 4, seed=0),
        model.process.simulate([0.1], 4, seed=0),
        MODEL.with_parameters({"sigma": sigma}).simulate_market(DAYS, 4, seed=0).spot,
        *model.mark("2027-01-28", {"BOM": 30 * sigma}).simulate_chunks(DAYS, 4, seed=0, chunk_size=2),
        fg.price(fg.European(30.0, DAYS[0]), model, fg.MonteCarlo(16, seed=0)).value,
    ]
    return torch.stack([part.square().mean() for part in parts]).log().sum()


def test_values_and_gradients_are_the_eager_ones():
    compiled = torch.compile(in_every_way, backend="aot_eager")
    for sigma in tensor(1.0, grad=True), tensor(1.2, grad=True):
        values = compiled(sigma), in_every_way(sigma)
        torch.testing.assert_close(*((value, *torch.autograd.grad(value, sigma)) for value in values))
    with pytest.raises(ValueError, match="sigma must be finite and above 0"):
        compiled(tensor(-1.0, grad=True))


def test_draws_without_a_seed_are_fresh_and_the_rest_is_compiled_once():
    graphs = []
    compiled = torch.compile(lambda: MODEL.simulate(DAYS, 4).log(), backend=lambda graph, _: graphs.append(1) or graph)
    assert not torch.equal(compiled(), compiled())
    assert len(graphs) == 1


def test_a_full_graph_is_refused_with_the_fix():
    with pytest.raises(RuntimeError, match="Leave out fullgraph=True"):
        torch.compile(lambda: MODEL.simulate(DAYS, 4), backend="aot_eager", fullgraph=True)()
