import pytest
import torch

import torchfgmc as fg

from learn.trainings import trainer

BOX = {"b": [1, 4], "alpha": 0.5, "kappa": 0.1, "sigma": [0.2, 0.4], "log_moneyness": [-0.1, 0.1], "fixings": [3, 6]}
POINT = {"forward": 30.0, "strike": 31.0, "fixings": 5, "rate": 0.04, "b": 2.0, "sigma": 0.3}


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    surrogate = fg.Surrogate("OUNTS", BOX, width=16, depth=2, learning_rate=1e-2)
    data = surrogate.datamodule(n_models=64, n_paths=2048, val_models=4, test_models=8, test_paths=2**14, batch_size=8)
    trainer(max_epochs=1).fit(surrogate, data)
    return surrogate, data


def test_it_prices_in_the_users_units(trained):
    surrogate, data = trained
    assert surrogate.evaluate(data).figures["rmse_bp"] < 5
    model = fg.SpotModel(fg.OUNTS(2.0, 0.5, 0.1, 0.3), 30.0, 0.04)
    truth = fg.greeks(fg.Asian(31.0, fg.Schedule(5 / 12, 5), "put"), model, fg.MonteCarlo(2**17, 0, sobol=True))
    with torch.inference_mode():
        found = surrogate.greeks(**POINT, kind="put")
    assert found["price"] == surrogate.price(**POINT, kind="put")
    assert abs(found["price"] - truth.value.value) < 5e-4 * 30
    for name, figure in {"delta": truth.delta, "gamma": truth.gamma, "sigma": truth.sensitivities["sigma"]}.items():
        assert found[name].item() == pytest.approx(figure.value.item(), rel=0.05)


def test_labels_and_their_derivatives_match_fourier():
    labels = fg.Surrogate("OUNTS", BOX, "european").datamodule(n_models=1, n_paths=2**16).pool("train")
    b, sigma, moneyness, fixings = (column.clone().requires_grad_() for column in labels.points[0].T)
    model = fg.SpotModel(fg.OUNTS(b[0], 0.5, 0.1, sigma[0]))
    exact = torch.stack(
        [fg.price(fg.European(m.exp(), n.item() / 12), model).value for m, n in zip(moneyness, fixings, strict=True)]
    )
    exact.sum().backward()
    torch.testing.assert_close(labels.prices[0], exact.detach(), rtol=0, atol=1e-4)
    torch.testing.assert_close(labels.slopes[0], moneyness.grad, rtol=0, atol=4 * 0.5 / 2**8)
    torch.testing.assert_close(labels.gradients[0], torch.stack([b.grad[0], sigma.grad[0]]) / 16, rtol=0.01, atol=0)


def test_the_splits_share_no_model(trained):
    models = torch.cat([trained[1].pool(split).points[:, 0, :2] for split in ("train", "val", "test")])
    assert len(models.unique(dim=0)) == len(models)


def test_the_exported_program_prices_and_refuses(trained):
    surrogate, points = trained[0], trained[1].pool("val").points.flatten(0, 1)
    exported = torch.export.export(surrogate, (points[:4],), dynamic_shapes=({0: torch.export.Dim("n")},)).module()
    torch.testing.assert_close(exported(points), surrogate(points))
    with pytest.raises(RuntimeError, match="outside"):
        exported(2 * points)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": 5}, r"b is 5, outside .* \[1, 4\]"),
        ({"strike": 50}, "log_moneyness"),
        ({"fixings": 4.5}, "whole"),
        ({"kappa": 1}, "kappa"),
    ],
)
def test_input_outside_the_box_is_refused(trained, change, message):
    with pytest.raises(ValueError, match=message):
        trained[0].price(**POINT | change)


def test_the_corner_with_an_infinite_forward_is_refused():
    surrogate = fg.Surrogate("OUNTS", BOX | {"alpha": 0.9, "kappa": 0.5, "sigma": [0.1, 0.6], "theta": 0.1})
    with pytest.raises(ValueError, match="infinite"):
        surrogate.price(**POINT | {"sigma": 0.6})


def test_any_model_and_contract(tmp_path):
    torch.manual_seed(0)
    loadings = [1.0, fg.Profile.by_month([2.0] + [1.0] * 11)]
    curve = fg.QuotedCurve({"Jan-27": 42.0, "Feb-27": 40.0}, "2026-12-15")
    market = fg.SpotModel([fg.GaussianOU(0.5, 0.4), fg.OUNTS(30, 0.5, 0.01, 1.0)], curve, loadings=loadings)
    contract = fg.OptionStrip(40.0, ["2027-01-15", "2027-02-15"])
    ranges = {"factor1.sigma": [0.6, 1.4], "forward_curve.prices": [37, 45], "strike": [38, 42]}
    surrogate, run = (
        fg.ContractSurrogate(market, contract, ranges, width=16, depth=2, learning_rate=1e-2),
        trainer(max_epochs=1),
    )
    run.fit(surrogate, surrogate.datamodule(n_models=64, n_paths=2048, val_models=4, batch_size=16))
    run.save_checkpoint(tmp_path / "s.ckpt")
    point = {"factor1.sigma": 1.2, "forward_curve.prices": [43.0, 39.0]}
    truth = fg.greeks(contract, market.with_parameters(point))
    found = fg.ContractSurrogate.load_from_checkpoint(tmp_path / "s.ckpt").greeks(point)
    assert found["price"].item() == pytest.approx(truth.value.value.item(), abs=1e-3 * 40)
    assert found["forward_curve.prices[1]"].item() == pytest.approx(truth.delta.value[1].item(), abs=0.02)
    with pytest.raises(ValueError, match="strike is 50, outside the box"):
        surrogate.price({"strike": 50.0})
