"""A user's network, features and limits in a hedger, and the hedger outside the library."""

import pandas as pd
import pytest
import torch
from common.kinds import model_of
from lightning.pytorch.plugins.precision import MixedPrecision
from torch import nn

import torchfgmc as fg
from torchfgmc.learn.base import NonFiniteLoss

from learn.test_prices_in import CALL, DATED, DAYS, FEBRUARY, prices_of, scrambled
from learn.trainings import MARKET, hedger, small_data, trainer


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    monkeypatch.setattr("torchfgmc.learn.hedging.hedger._PILOT_VALUES", 2**13)


class Over(nn.Module):
    """A layer over dates, behind dropout and a last layer of zeros that would hide what it reads."""

    def __init__(self, layer, run=lambda layer, x: layer(x)[0]):
        super().__init__()
        self.first, self.layer, self.run = nn.LazyLinear(4), layer, run
        self.last = nn.Sequential(nn.Dropout(0.5), nn.Linear(4, 1))
        nn.init.zeros_(self.last[1].weight)

    def forward(self, x):
        return self.last(self.run(self.layer, self.first(x))[..., :4])


def attention(is_causal):
    def run(layer, x):
        return layer(x, nn.Transformer.generate_square_subsequent_mask(x.shape[-2]) if is_causal else None)

    return Over(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), run)


def convolution(padding):
    return Over(nn.Conv1d(4, 4, 3), lambda layer, x: layer(nn.functional.pad(x.transpose(1, 2), padding)).mT)


def normed(**options):
    return nn.Sequential(nn.LazyLinear(4), nn.BatchNorm1d(4, **options), nn.Dropout(0.5), nn.Linear(4, 1))


@pytest.mark.parametrize(
    "make",
    [lambda: Over(nn.LSTM(4, 4, batch_first=True)), lambda: attention(True), lambda: convolution((2, 0)), normed],
)
def test_a_causal_network_is_welcome(make):
    module = hedger(network=make())
    assert all(part.training for part in module.modules())
    paths = prices_of(MARKET, scrambled(module).eval(), 6)
    changed = paths.forwards.clone()
    changed[0] *= 1.1
    changed[:, 2:] *= 1.1
    before, after = module(paths), module(paths._replace(forwards=changed))
    torch.testing.assert_close(before[1:, :2], after[1:, :2])
    assert (before[:, 2] != after[:, 2]).all()


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: Over(nn.LSTM(4, 2, batch_first=True, bidirectional=True)), {}, "network looks ahead"),
        (lambda: attention(False), {}, "network looks ahead"),
        (lambda: convolution((1, 1)), {}, "network looks ahead"),
        (lambda: Over(nn.GRU(4, 4)), {}, "network lets one path change another"),
        (lambda: Over(None, lambda _, x: x - x.mean(0).detach()), {}, "network lets one path change another"),
        (lambda: normed(track_running_stats=False), {}, "lets one path change another"),
        (lambda: Over(nn.GRU(4, 4, batch_first=True)), {"policy": "feedforward"}, "one date at a time"),
    ],
)
def test_a_network_that_sees_too_much_is_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        hedger(network=make(), **options)


def test_hidden_factors_are_read_only_on_request():
    market = fg.SpotModel([fg.GaussianOU(0.5, 0.4), fg.GaussianOU(60, 1.5)], 20.0)
    forward = fg.Forward(0.1)
    call = fg.European(20.0, 0.1, underlying=forward)
    for sees in False, True:
        module = scrambled(fg.Hedger(market, call, [forward], [0.03], sees_factors=sees))
        paths = module.datamodule(batch_size=500, test_steps=1).batch("test", 0)
        blind = fg.MarketPaths(paths.times, paths.spot, None, paths.forwards)
        assert torch.equal(module(paths)[:, 1], module(blind)[:, 1]) != sees


def test_own_features_and_columns(tmp_path):
    def last_move(paths):
        return paths.forwards.diff(dim=1, prepend=paths.forwards[:, :1])

    module = hedger(features=last_move)
    paths = prices_of(MARKET, module, 50)
    torch.testing.assert_close(module.judged().scenario(paths).others, last_move(paths))
    run = trainer(max_epochs=1)
    run.fit(module, small_data(module))
    run.save_checkpoint(tmp_path / "h.ckpt")
    with pytest.raises(ValueError, match="Pass features= again"):
        fg.Hedger.load_from_checkpoint(tmp_path / "h.ckpt")
    assert torch.equal(fg.Hedger.load_from_checkpoint(tmp_path / "h.ckpt", features=last_move)(paths), module(paths))
    with pytest.raises(ValueError, match="features looks ahead"):
        hedger(features=lambda paths: paths.forwards - paths.forwards.mean(1, keepdim=True))

    signal = torch.ones(50, 4, 1)
    named = scrambled(hedger(features=["cold"]))
    assert (named(paths._replace(factors=signal)) - named(paths._replace(factors=0.5 * signal))).abs().min() > 1e-6
    row = named.trade({"spot": 20.0, "forward 0.1": 20.0, "cold": 1.0}, 0.0).iloc[0]
    assert row["target"] == pytest.approx(named(paths._replace(factors=signal))[0, 0].item(), rel=1e-4)
    with pytest.raises(ValueError, match="have 2 columns"):
        module(paths._replace(factors=signal.expand(-1, -1, 2)))


@pytest.mark.parametrize("policy", ["memoryless", "band", "feedforward"])
def test_limits_differ_by_side(policy):
    straddle = fg.Book([fg.European(20.0, 0.1), fg.European(20.0, 0.1, "put")])
    module = hedger(contract=straddle, policy=policy, position_limit=0.2, short_limit=0.05)
    judged = module.judged()
    held = judged.strategies(judged.scenario(prices_of(MARKET, module)))
    for name in "learnt", "Black's delta":
        assert [held[name].min().item(), held[name].max().item()] == pytest.approx([-0.05, 0.2])


def test_a_quote_with_a_time_of_day_is_that_days():
    module = fg.Hedger(DATED, CALL, [FEBRUARY], DAYS, width=4)
    quotes = pd.DataFrame({"Feb-27": [30.0, 33.0, 35.0]}, pd.date_range("2026-12-17 17:30", periods=3))
    assert module.trade(quotes, "2026-12-18")["price"].item() == 33.0
    with pytest.raises(ValueError, match="no row for 2026-12-18"):
        module.trade(quotes.iloc[:1], "2026-12-18")


@pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler")  # Lightning's, after a skipped step
def test_a_scaler_skips_an_overflow_but_not_missing_prices():
    def scaled():
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)
        return trainer(plugins=[MixedPrecision("16-mixed", "cpu", scaler)], max_epochs=4, limit_val_batches=0), scaler

    module, (run, scaler) = hedger(cost=0.01), scaled()
    run.fit(module, small_data(module))
    assert scaler.get_scale() < 2**24 and module.policy.network[-1].weight.any()
    paths = prices_of(MARKET, module, 20)
    with pytest.raises(NonFiniteLoss, match="loss is not finite"):
        scaled()[0].fit(module, fg.PriceDataModule(paths._replace(forwards=paths.forwards * torch.nan)))


def test_it_trains_in_float64():
    module = hedger()
    trainer(precision="64-true", max_epochs=1).fit(module, small_data(module))
    paths = prices_of(MARKET, module, 2000)
    assert module(paths).dtype == torch.float64 and module.loss(paths) < hedger().loss(paths)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # torch's own, in its exporter
def test_an_export_takes_any_batch_and_no_other_grid(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    barrier = fg.Barrier(20.0, 23.0, [0.03, 0.06, 0.1], "up")
    book = fg.Book([barrier, fg.European(20.0, 0.1)])
    module = scrambled(hedger(contract=book, policy="band"))
    torch.export.save(module.export(tmp_path / "h.onnx"), tmp_path / "h.pt2")
    program = torch.export.load(tmp_path / "h.pt2").module()
    session = runtime.InferenceSession(tmp_path / "h.onnx", providers=["CPUExecutionProvider"])

    def in_onnx(paths):
        return torch.from_numpy(session.run(None, {name: part.numpy() for name, part in paths._asdict().items()})[0])

    for count in 1, 37:
        paths = fg.MarketPaths(*(part.float() for part in prices_of(MARKET, module, count)))
        torch.testing.assert_close(program(*paths), module(paths))
        torch.testing.assert_close(in_onnx(paths), module(paths))
    wrong = paths._replace(times=3 * paths.times)
    with pytest.raises(RuntimeError, match=r"hedger\.grid"):
        program(*wrong)
    assert in_onnx(wrong).isnan().all()


def test_an_export_that_cannot_be_traced_is_refused():
    days = fg.Schedule(0.02, 4)
    with pytest.raises(ValueError, match="Under regimes or a stack"):
        fg.Hedger(model_of("regimes"), fg.Asian(30.0, days), [fg.Forward(0.03)], days, width=4).export()
