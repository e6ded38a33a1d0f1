"""What the paths of every kind of model keep to."""

import pickle
from pathlib import Path

import pytest
import torch
from common.kinds import DATES, KINDS, TIMES, by_series, curve_of, names_of, volatility_of

import torchfgmc as fg

from references import assert_mean, tensor

DATA = Path(__file__).parents[1] / "data"


def test_means_are_the_curve_and_what_can_be_traded_is_a_martingale(kind, model):
    names = names_of(model)
    instruments = []
    for name in names:
        forward = fg.Forward(TIMES[-1], name)
        call = fg.European(curve_of(model, name, TIMES[-1]).item(), TIMES[-2], underlying=forward)
        if cause := KINDS[kind].refusals.get("fourier"):
            with pytest.raises(ValueError, match=cause):
                fg.PathDataModule(model, TIMES, instruments=[call])
            call = forward
        instruments += [forward, fg.Future("2027-02-01", "2027-02-05", commodity=name), call]
    paths = fg.PathDataModule(model, TIMES, 20_000, instruments=instruments, factors=True).batch("test", 0)
    spot = by_series(paths.spot)
    assert_mean(spot, torch.stack([curve_of(model, name, TIMES) for name in names], -1))
    torch.testing.assert_close(paths.forwards[:, -1, ::3], spot[:, -1])

    prices = paths.forwards.clone()
    is_option = torch.tensor([isinstance(one, fg.European) for one in instruments])
    prices[..., is_option] *= model.prepare().discount(paths.times.clamp(max=paths.times[-2]))[:, None]
    assert_mean(prices[:, -1] - prices[:, 0], 0.0)
    # At a midnight, no part of the state foretells a gain.
    for state in paths.factors[:, 1].unbind(-1):
        assert_mean((prices[:, -1] - prices[:, 1]) * (state - state.mean()).sign()[:, None], 0.0)


def test_a_seed_gives_the_same_paths_however_they_are_made(model, tmp_path):
    paths = model.simulate(TIMES, 40, seed=1)
    fg.save_model(model, tmp_path / "model.yaml")
    for stored in fg.load_model(tmp_path / "model.yaml"), pickle.loads(pickle.dumps(model)):
        assert torch.equal(stored.simulate(TIMES, 40, seed=1), paths)
    torch.testing.assert_close(torch.cat(list(model.simulate_chunks(TIMES, 40, seed=1, chunk_size=17))), paths)
    torch.testing.assert_close(model.simulate(TIMES, 9, seed=1, first_path=31, backend="torch"), paths[31:])
    torch.testing.assert_close(model.simulate_market(TIMES, 40, seed=1).spot, paths)
    torch.testing.assert_close(model.simulate(TIMES, 40, seed=1, dtype=torch.float32), paths.float(), rtol=1e-4, atol=0)
    name = volatility_of(model)
    batch = model.with_parameters({name: model.named_parameters()[name] * tensor([0.5, 1.0])})
    both = batch.simulate(TIMES, 40, seed=1)
    torch.testing.assert_close(both[1], paths, rtol=1e-5, atol=0)
    assert not torch.allclose(both[0], paths)


def test_a_date_has_the_mean_price_of_its_day_in_a_batch_too(model):
    data = fg.PathDataModule(model, DATES, 8, seed=3, test_steps=1)
    torch.testing.assert_close(data.batch("test", 0).spot, model.simulate(DATES, 8, seed=3, stream=3))


@pytest.mark.parametrize(
    ("file", "expected"),
    [("joint_model_v1.yaml", [29.179104, 26.268227, 86.385612]), ("mixed_commodities_v1.yaml", [79.819062, 32.556741])],
)
def test_a_stored_sample_still_gives_its_paths(file, expected):
    found = fg.load_model(DATA / file).simulate(TIMES[-1:], 1, seed=0)
    assert found.flatten().tolist() == pytest.approx(expected, rel=1e-6)
