"""A device against the CPU, with a check that they agree: python benchmarks/device.py [--device cuda]."""

import argparse
import importlib.util
from functools import partial

import peers
import torch
from cases import process
from timing import hardware, print_table, seconds

import torchfgmc as fg

MODEL, MONTHS, DAYS = fg.SpotModel(process("OU-NTS", 0.4)), fg.Schedule(2.0, 24), fg.Schedule(1.0, 365)


def paths(n_paths, device, backend):
    return MODEL.simulate(MONTHS, n_paths, 0, device=device, backend=backend, dtype=torch.float32)[:, -1].mean()


def asian(n_paths, device, backend):
    return fg.price(fg.Asian(1.0, DAYS), MODEL, fg.MonteCarlo(n_paths // 10, 0, device=device, backend=backend)).value


def greeks(n_paths, device, backend):
    engine = fg.MonteCarlo(n_paths, 0, device=device, backend=backend)
    return fg.greeks(fg.Asian(1.0, MONTHS), MODEL, engine).sensitivities["sigma"].value


def timed(work):
    """Reading the result waits for the device."""
    return work().item(), seconds(lambda: work().item())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--n_paths", type=int, default=4 * 10**6)
    options = parser.parse_args()
    device, n, rows = options.device, options.n_paths, []
    is_cuda = device.startswith("cuda")
    if is_cuda and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device. Name another with --device.")
    print(f"On {torch.cuda.get_device_name(device) if is_cuda else device}, against {hardware()}.\n")
    for work in paths, asian, greeks:
        expected, on_cpu = timed(partial(work, n, "cpu", "auto"))
        for backend in ["torch", "triton"] if is_cuda and importlib.util.find_spec("triton") else ["torch"]:
            found, took = timed(partial(work, n, device, backend))
            rows.append([work.__name__, backend, took, took / on_cpu, abs(found / expected - 1)])
    _, took = timed(lambda: peers.gaussian_torch(1.0, 1.0, 1 / 12, n, 24, torch.float32, device)[:, -1].mean())
    rows.append(["Gaussian paths", "torch", took, "", ""])
    print_table(["Work", "Back end", "Seconds", "Over the CPU's fused kernel", "Relative difference"], rows)
