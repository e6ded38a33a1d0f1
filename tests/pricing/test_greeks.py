import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchfgmc as fg

from references import GAS, SPIKES, assert_within_errors, lines, process_of, tensor

MODEL = fg.SpotModel(GAS, fg.ForwardCurve([0, 0.2], [20.0, 22.0]), rate=0.03, x0=0.1)


def figures(greeks):
    return {"delta": greeks.delta, "gamma": greeks.gamma, **greeks.sensitivities}


@pytest.mark.parametrize("line", lines("greeks"), ids=lambda line: line["process"])
def test_reference_gradients(line):
    leaves = {name: tensor(line["params"][name], grad=True) for name in line["gradient"]}
    call = fg.European(line["strike"], line["maturity"])
    fg.price(call, fg.SpotModel(process_of(line, **leaves))).value.backward()
    sampled = fg.greeks(call, fg.SpotModel(process_of(line)), fg.MonteCarlo(2**19, seed=0))
    for name, truth in line["gradient"].items():
        assert leaves[name].grad.item() == pytest.approx(truth, abs=1e-5)
        assert_within_errors(sampled.sensitivities[name].value, truth, sampled.sensitivities[name].stderr)


def test_fourier_greeks_match_differences():
    call = fg.European(21.0, 0.1)
    greeks = fg.greeks(call, MODEL)

    def value(name, change):
        return fg.price(call, MODEL.with_parameters({name: MODEL.named_parameters()[name] + change})).value.item()

    for name in "rate", "x0":
        assert greeks.sensitivities[name].value.item() == pytest.approx((value(name, 1e-5) - value(name, -1e-5)) / 2e-5)
    down, level, up = (value("forward_curve.prices", change) for change in (-1e-3, 0, 1e-3))
    assert greeks.delta.value.tolist() == pytest.approx([(up - down) / 4e-3] * 2)
    assert greeks.gamma.value.item() == pytest.approx((up - 2 * level + down) / 1e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("contract", "exact", "model", "method"),
    [
        (fg.European([18, 22], 0.1), None, MODEL, "pathwise"),
        (fg.European([22.1, 22.5], 1 / 8760), None, MODEL, "pathwise"),
        (fg.Digital([18, 22], 0.1), None, MODEL, "pathwise"),
        (fg.Digital(1.1, 0.2), None, fg.SpotModel(SPIKES), "pathwise"),
        (
            fg.Barrier(19, 23, [0.1], "up"),
            fg.Book([fg.European(19, 0.1), fg.European(23, 0.1), fg.Digital(23, 0.1)], [1, -1, -4]),
            MODEL,
            "pathwise",
        ),
        (fg.CustomPayoff(lambda s: s[..., 0] > 21, [0.1]), fg.Digital(21, 0.1), MODEL, "differences"),
        (fg.European(1.05, 0.25), None, fg.SpotModel(fg.OUTS(5, -3, -1, 9, 5, 2000, 0)), "differences"),
        (fg.European(1, 0.1), None, fg.SpotModel([fg.GaussianOU(2, [0.3, 0.5]), SPIKES]), "pathwise"),
    ],
)
def test_sampled_greeks_match_exact_ones(contract, exact, model, method):
    sampled = fg.greeks(contract, model, fg.MonteCarlo(2**18, seed=0))
    truths = figures(fg.greeks(exact or contract, model, fg.Fourier()))
    assert sampled.method == method
    assert (sampled.delta.stderr < 0.1 * sampled.delta.value.abs()).all()
    for name, figure in figures(sampled).items():
        assert_within_errors(figure.value, truths[name].value, figure.stderr)


@pytest.mark.parametrize("contract", [fg.Asian(21, [0.05, 0.1]), fg.Barrier(19, 25, [0.05, 0.1], "up")])
def test_price_carries_the_gradient_across_chunks(contract):
    leaves = {name: value.clone().requires_grad_() for name, value in MODEL.named_parameters().items()}
    engine = fg.MonteCarlo(2**14, seed=0, chunk_size=2**12)
    fg.price(contract, MODEL.with_parameters(leaves), engine).value.backward()
    greeks = fg.greeks(contract, MODEL, engine)
    torch.testing.assert_close(leaves.pop("forward_curve.prices").grad, greeks.delta.value)
    for name, leaf in leaves.items():
        torch.testing.assert_close(leaf.grad, greeks.sensitivities[name].value)


def test_a_payoff_that_may_jump_refuses_a_gradient():
    model = fg.SpotModel(GAS, tensor(20.0, grad=True))
    result = fg.price(fg.CustomPayoff(lambda s: s[..., 0] > 21, [0.1]), model, fg.MonteCarlo(100, seed=0))
    with pytest.raises(RuntimeError, match="continuous=True"):
        result.value.backward()


def test_greeks_work_in_inference_mode():
    for engine in fg.Fourier(), fg.MonteCarlo(1000, seed=0):
        with torch.inference_mode():
            inside = fg.greeks(fg.European(20.0, 0.1), fg.SpotModel(GAS, 20.0), engine).delta.value
        assert inside == fg.greeks(fg.European(20.0, 0.1), fg.SpotModel(GAS, 20.0), engine).delta.value


def test_two_ranks_give_the_single_process_answer(tmp_path):
    script = Path(__file__).with_name("two_ranks.py")
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path / "store"]) for rank in range(2)]
    assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
