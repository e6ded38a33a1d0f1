"""Autograd's second derivative of a sampled option misses its kink."""

import pickle

import pytest
import torch

import torchfgmc as fg


@pytest.mark.filterwarnings("error")
def test_a_graph_of_a_sampled_gradient_is_warned_of():
    forward = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    model = fg.SpotModel(fg.GaussianOU(2, 0.5), forward)
    call = fg.European(30.0, 1.0)
    engine = fg.MonteCarlo(1000, seed=0)
    book = fg.price([call], model, engine)
    for value in fg.price(call, model, engine).value, book.value.sum(), book.total.value:
        pickle.dumps(value)
        (delta,) = torch.autograd.grad(value, forward, retain_graph=True)
        with pytest.warns(UserWarning, match="wrong gamma"):
            assert torch.autograd.grad(value, forward, create_graph=True)[0].item() == pytest.approx(delta.item())
    (delta,) = torch.autograd.grad(fg.price(call, model, fg.Fourier()).value, forward, create_graph=True)
    assert torch.autograd.grad(delta, forward)[0] > 0
