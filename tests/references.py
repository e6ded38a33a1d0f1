"""The reference values, and the models that many tests share."""

import json
from pathlib import Path

import torch

import torchfgmc as fg

FAMILIES = {"OU-TS": fg.OUTS, "TS-OU": fg.TSOU, "OU-NTS": fg.OUNTS, "NTS-OU": fg.NTSOU}
GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
POWER = fg.OUTS(b=40, alpha_p=0.6, alpha_n=0.6, beta_p=4, beta_n=8, c_p=8, c_n=10)
SPIKES = fg.OUTS(b=5, alpha_p=-1, alpha_n=-1, beta_p=5, beta_n=5, c_p=20, c_n=0, gamma_c=0.8)


def lines(name):
    return [
        json.loads(line) for line in (Path(__file__).parent / "reference" / f"{name}.jsonl").read_text().splitlines()
    ]


def process_of(line, **changes):
    return FAMILIES[line["process"]](**line["params"] | changes)


def tensor(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def assert_within_errors(value, truth, stderr, limit=4):
    assert ((value - truth).abs() <= limit * stderr + 1e-9).all(), (value, truth, stderr)


def assert_mean(samples, truth):
    assert_within_errors(samples.mean(0), truth, samples.std(0) / len(samples) ** 0.5)
