"""One of two gloo ranks: python two_ranks.py RANK STORE."""

import os
import sys

import pytest
import torch
import torch.distributed as dist

import torchfgmc as fg

BY_HOUR = fg.Profile.by_hour([hour / 24 for hour in range(24)])


def results(model, asian):
    for options in {"n_paths": 50_001, "chunk_size": 4000}, {"n_paths": 4096, "sobol": True}, {"target_stderr": 5e-4}:
        result = fg.price(asian, model, fg.MonteCarlo(seed=1, **options))
        yield torch.cat([result.value, result.stderr])
    yield fg.greeks(asian, model, fg.MonteCarlo(4096, seed=1)).delta.value
    yield from asset_results()


def asset_results():
    factors = [fg.GaussianOU(0.35, 0.6), fg.GaussianOU(200, 20)]
    shape = fg.Stack([-1.0, 0.0, 1.0, 1.5, 8.0], level_factors=[0])
    stack = fg.DayAheadModel(factors, 80.0, stack=shape, valuation_date="2027-01-31", loadings=[1.0, BY_HOUR])
    battery = fg.Battery(fg.Schedule.of("Feb-27"), 1, 2)
    gas = fg.SpotModel([fg.GaussianOU(b, 0.5) for b in (1, 25)], 30.0)
    storage = fg.Storage([0.1, 0.2, 0.3, 0.4], 2, 1, 1)
    regression = fg.LeastSquaresMonteCarlo(3000, 1, n_fit_paths=500, chunk_size=300, hedges=2, tolerance=0.02)
    for contract, market, engine in (
        (battery, stack, fg.DayAheadMonteCarlo(100, 1, chunk_size=40)),
        (battery, stack, fg.DayAheadMonteCarlo(20, 1)),  # one chunk, so that a rank has none
        (storage, gas, regression),
    ):
        result = fg.price(contract, market, engine)
        yield torch.cat([result.value[None], result.stderr[None], result.delta, result.volume.abs().sum()[None]])
        yield torch.tensor(result._study.monthly_cash())
    ppa = fg.PPA(fg.Schedule.of("Feb-27"), BY_HOUR, 55, negative_prices="curtailed")
    result = fg.price(ppa, stack, fg.MonteCarlo(100, 1, chunk_size=40))
    yield torch.cat([result.value[None], result.fair_price[None], result.delta, torch.tensor(result.hedge().values[0])])
    yield fg.greeks(storage, gas, regression).delta.value


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    rank = int(sys.argv[1])
    model, asian = fg.SpotModel(fg.OUNTS(20, 0.5, 0.02, 1.2)), fg.Asian([0.9, 1.0], [0.1, 0.2])
    alone = list(results(model, asian))
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)
    torch.testing.assert_close(list(results(model, asian)), alone, rtol=1e-11, atol=1e-12)
    with pytest.raises(ValueError, match="different things"):
        fg.price(asian, model, fg.MonteCarlo(100, seed=rank))
    with pytest.raises(ValueError, match="different things"):
        fg.price(fg.Swing(1.0, [0.1, 0.2], max_rights=1), model, fg.LeastSquaresMonteCarlo(200, rank, n_fit_paths=100))
    dist.destroy_process_group()
