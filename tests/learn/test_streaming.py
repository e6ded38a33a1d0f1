import pytest
import torch

import torchfgmc as fg

from references import GAS, assert_mean

MODEL = fg.SpotModel(GAS, 20.0)


def data(**options):
    return fg.PathDataModule(MODEL, [0.05, 0.1], **{"batch_size": 64, "steps_per_epoch": 3} | options)


def spots(loader):
    return torch.cat([batch.spot for batch in loader])


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_batches_are_fresh_or_fixed_and_the_same_for_any_workers():
    runs = []
    for workers in 0, 2:
        source = data(num_workers=workers)
        train, val = source.train_dataloader(), source.val_dataloader()
        runs.append(
            [spots(train), spots(train), spots(source.train_dataloader()), spots(val), spots(source.test_dataloader())]
        )
        assert torch.equal(spots(val), runs[-1][3])
    assert all(map(torch.equal, *runs))
    everything = torch.cat([*runs[0], spots(data(seed=1).train_dataloader()), MODEL.simulate([0.05, 0.1], 500, seed=0)])
    assert len(everything.unique(dim=0)) == len(everything)
    assert_mean(everything, 20.0)


def test_resuming_with_smaller_batches_is_refused():
    with pytest.raises(ValueError, match="paths would repeat"):
        data(batch_size=32).load_state_dict(data().state_dict())


def test_batches_carry_factors_and_forwards():
    batch = next(iter(data(instruments=[fg.Forward(0.1)], factors=True, dtype="float32").train_dataloader()))
    assert batch.factors.shape == batch.forwards.shape == (64, 2, 1)
    assert batch.spot.dtype == torch.float32
    torch.testing.assert_close(batch.forwards[..., 0], MODEL.forward([0.05, 0.1], 0.1, batch.factors).float())


@pytest.mark.parametrize("options", [{"batch_size": 0}, {"num_workers": -1}, {"dtype": "int"}, {"seed": -1}])
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        data(**options)
