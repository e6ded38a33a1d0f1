"""Every engine and module on the stand-in device, against the CPU. test_devices.py runs this in its own process."""

import pytest
import torch
from common.kinds import KINDS, TIMES, model_of, names_of

import torchfgmc as fg

from devices.stand_in import NAME, Device, strategy
from exercise.assets import ASSETS, scrambled
from learn.trainings import MARKET, hedger, trainer
from references import GAS

DAYS = fg.Schedule(10 / 365, 10)
SWING, ASIAN = fg.Swing(20.0, DAYS, max_rights=3), fg.Asian(20.0, DAYS)
WINTER = fg.Profile.by_month([3, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
MODELS = {
    "one": MARKET,
    "seasonal": fg.SpotModel([fg.GaussianOU(1, 0.3), GAS], 20.0, loadings=[1.0, WINTER], valuation_date="2027-01-25"),
    "regimes": fg.RegimeModel(
        [GAS], 20.0, levels=[[0.5, 3.0]], transitions=[[0.9, 0.1], [0.3, 0.7]], valuation_date="2027-01-25"
    ),
}


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def device(request):
    with Device(has_float64=request.param):
        yield NAME


def assert_same(found, expected):
    assert found.device.type == NAME
    torch.testing.assert_close(found.cpu().double(), expected.double(), rtol=2e-6, atol=1e-7)


def test_the_stand_in_refuses_to_mix_devices(device):
    with pytest.raises(RuntimeError, match="mixes"):
        torch.ones(3, device=device) + torch.ones(3)


@pytest.mark.parametrize("kind", KINDS)
def test_paths_and_prices_of_every_kind_of_model(kind):
    with Device():
        assert_same_paths_and_prices(model_of(kind))


@pytest.mark.parametrize("kind", ["seasonal", "joint regimes"])
def test_paths_and_prices_without_float64(kind):
    with Device(has_float64=False):
        assert_same_paths_and_prices(model_of(kind))


def assert_same_paths_and_prices(model):
    moved = model.to(NAME)
    name = names_of(model)[-1]
    future = [fg.Future("2027-02-04", "2027-02-05", commodity=name)]
    assert_same(*(one.simulate_market(TIMES, 20, 0, instruments=future).forwards for one in (moved, model)))
    asian = fg.Asian(30.0, TIMES, underlying=fg.Spot(name))
    assert_same(*(fg.price(asian, one, fg.MonteCarlo(64, 0)).value for one in (moved, model)))


@pytest.mark.parametrize(
    ("contract", "engine", "options", "name"),
    [
        (fg.OptionStrip(20.0, DAYS), fg.Fourier, {}, "seasonal"),
        (fg.European(20.0, 0.02), fg.Fourier, {}, "regimes"),
        (ASIAN, fg.MonteCarlo, {"n_paths": 512, "seed": 0, "sobol": True, "control_variate": True}, "one"),
        (fg.Book([ASIAN, fg.Digital(20.0, 0.02)]), fg.MonteCarlo, {"n_paths": 500, "seed": 0}, "one"),
        (SWING, fg.DynamicProgramming, {}, "one"),
        (SWING, fg.LeastSquaresMonteCarlo, {"n_paths": 500, "seed": 0, "n_fit_paths": 500}, "regimes"),
    ],
)
def test_prices(device, contract, engine, options, name):
    expected = fg.price(contract, MODELS[name], engine(**options)).value
    assert_same(fg.price(contract, MODELS[name], engine(**options, device=device)).value, expected)
    assert_same(fg.price(contract, MODELS[name].to(device), engine(**options)).value, expected)


@pytest.mark.parametrize(("contract", "engine"), [(ASIAN, fg.MonteCarlo(256, 0)), (fg.European(20.0, 0.1), None)])
def test_greeks_and_risk(device, contract, engine):
    found, expected = (fg.greeks(contract, model, engine) for model in (MARKET.to(device), MARKET))
    assert_same(found.sensitivities["sigma"].value, expected.sensitivities["sigma"].value)
    assert_same(*(fg.risk(contract, model, 0.9, 400, 0).var.value for model in (MARKET.to(device), MARKET)))


def test_parameters_on_two_devices_meet():
    with Device():
        b, u = torch.tensor(1.0, dtype=torch.float64, device=NAME), torch.tensor([0.5, 1.0])
        for speed, plain in (b, 1.0), ([b, 2.0], [1.0, 2.0]):
            found, expected = (fg.OUNTS(one, 0.5, 0.1, [0.3, 0.4]).log_cf(u, 0.5) for one in (speed, plain))
            assert_same(found.real, expected.real)


def test_launches_and_waits_are_few():
    year = fg.Asian(20.0, fg.Schedule(1.0, 365))
    with Device():
        for work, most_kernels, most_waits in [
            (lambda: fg.price(year, MARKET, fg.MonteCarlo(40_000, 0, device=NAME)), 1000, 15),
            (lambda: fg.greeks(year, MARKET, fg.MonteCarlo(128, 0, device=NAME)), 6500, 500),
        ]:
            work()
            Device.costs.clear()
            work()
            assert 0 < Device.costs["kernels"] <= most_kernels and Device.costs["waits"] <= most_waits


STREAM = {"batch_size": 32, "steps_per_epoch": 2}


@pytest.mark.parametrize("make", [hedger, lambda: fg.ExercisePolicy(MARKET, SWING)])
def test_training(device, make):
    weights = []
    for options in {"strategy": strategy(), "accelerator": "auto"}, {}:
        torch.manual_seed(0)
        module = make()
        trainer(max_epochs=1, **options).fit(module, module.datamodule(**STREAM))
        weights.append({name: value.cpu().float() for name, value in module.named_parameters()})
    torch.testing.assert_close(*weights, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["indexed swing", "battery that bids", "plant"])
def test_policies_and_environments(device, name):
    model, asset, _ = ASSETS[name]
    policy = scrambled(fg.ExercisePolicy(model, asset, width=4), 0.1)
    paths = policy.datamodule(batch_size=4, test_steps=1).batch("test", 0)
    expected = policy.cash(paths)
    found = policy.to(device).cash(fg.MarketPaths(*(part.float().to(device) for part in paths)))
    torch.testing.assert_close(found.cpu().double(), expected, rtol=1e-4, atol=1e-3)
    assert policy.requires_grad_().loss(fg.MarketPaths(*(part.float().to(device) for part in paths))).requires_grad

    pytest.importorskip("gymnasium")
    results = []
    for place in device, "cpu":
        env = fg.AssetEnv(asset, model.to(place), 4, tensors=True)
        env.reset(seed=0)
        results.append(env.step(torch.ones(4, 1, device=place))[:2])
    for found, expected in zip(*results, strict=True):
        assert found.device.type == NAME
        torch.testing.assert_close(found.cpu().double(), expected.double(), rtol=1e-4, atol=1e-3)


def test_a_surrogate_trains_on_labels_made_there(device):
    box = {"b": [1, 4], "sigma": [0.2, 0.4], "log_moneyness": [-0.1, 0.1], "fixings": [2, 3]}
    module = fg.Surrogate("OUNTS", box | {"alpha": 0.5, "kappa": 0.1}, width=8, depth=1)
    sizes = {"n_models": 2, "n_paths": 256, "val_models": 1, "batch_size": 2, "steps_per_epoch": 2}
    data, on_the_cpu = module.datamodule(**sizes), module.datamodule(**sizes)
    trainer(max_epochs=1, strategy=strategy(), accelerator="auto").fit(module, data)
    for found, expected in zip(data.pool("train"), on_the_cpu.pool("train"), strict=True):
        assert_same(found, expected)


def test_batches_are_made_on_the_device_and_stay_there():
    with Device():
        module, run = hedger(), trainer(max_epochs=1, strategy=strategy(), accelerator="auto")
        data = module.datamodule(**STREAM)
        run.fit(module, data)
        batch = data.batch("train", 0)
        assert batch.spot.device.type == NAME
        module.to(NAME)(batch)
        Device.costs.clear()
        module(data.batch("train", 1))
        assert Device.costs["waits"] <= 3


def test_windows_are_cut_on_the_device(device):
    model = model_of("mixed forms and clocks")
    history = fg.sample_prices("table")
    terms = {"context": 30, "horizon": 6, "known": ["gas"], "batch_size": 8, "split": (1, 0, 0)}
    found, expected = (fg.WindowDataModule(one, history, **terms) for one in (model.to(device), model))
    for one, other in zip(found.batch("train", 1), expected.batch("train", 1), strict=True):
        assert one.device.type == NAME
        torch.testing.assert_close(one.cpu(), other, rtol=1e-4, atol=1e-3)
