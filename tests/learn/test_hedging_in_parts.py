"""Work that is split to stay in the cache gives what it would give whole."""

import pytest
import torch
from torch import nn

from torchfgmc.learn.hedging.moments import pooled_means, pooled_moments
from torchfgmc.learn.hedging.policies import HedgePolicy
from torchfgmc.learn.hedging.warm_start import solve_last_layer


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def plain_perceptron():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2))


def test_moments_of_uneven_parts_are_those_of_the_whole():
    values = 1000 + normal(700, 4).double() + torch.linspace(0, 5, 700)[:, None]
    parts = values.split(300)
    constant = torch.full((1, 4), 0.1, dtype=torch.float64)
    (means,) = pooled_means((len(part), [part.sum(0)]) for part in parts)
    torch.testing.assert_close(means, values.mean(0))
    means, deviations = pooled_moments(((len(part), [part]) for part in parts), dim=0)
    torch.testing.assert_close((deviations[:, 0], means[:, 0]), torch.std_mean(values, 0))
    means, deviations = pooled_moments((part.numel(), [part, constant]) for part in parts)
    torch.testing.assert_close((deviations[0], means[0]), torch.std_mean(values))
    assert deviations[1] == 0


def test_our_perceptron_is_torchs_and_a_users_gets_the_batch_whole():
    network = plain_perceptron()
    policies = [HedgePolicy("memoryless", 3, 2, 32, 2, given, 20) for given in (None, network)]
    policies[0].network.load_state_dict(network.state_dict())
    sizes = [[], []]
    found = []
    for policy, seen in zip(policies, sizes, strict=True):
        policy.network[0].register_forward_hook(lambda _, inputs, output, seen=seen: seen.append(len(output)))
        positions = policy(normal(1000, 20, 3), normal(1000, 20, 2), torch.tensor([[-1.0], [1.0]]).expand(20, 2, 2))
        found.append([positions, *torch.autograd.grad(positions.square().mean(), list(policy.parameters()))])
    torch.testing.assert_close(*found)
    assert len(sizes[0]) > 1
    assert sizes[1] == [sum(sizes[0])] == [20_000]


def test_the_warm_start_finds_gains_that_the_last_layer_can_make():
    network = plain_perceptron()
    features = normal(3000, 20, 3)
    moves = normal(3000, 20, 2)
    with torch.no_grad():
        losses = (network(features) * moves).sum((1, 2))
        network[-1].reset_parameters()
        solve_last_layer(network, [(features, moves, losses)])
        left = losses - (network(features) * moves).sum((1, 2))
    assert left.var() / losses.var() == pytest.approx(0, abs=1e-3)
