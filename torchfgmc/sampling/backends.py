"""The choice between the kernels, which give the same paths."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.autograd import has_tangent
from torchfgmc._common.checks import check_choice
from torchfgmc.sampling.program import Kernel, Program, Readout, Steps, run
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.recursion import Recursion, sample_torch
from torchfgmc.sampling.uniforms import Uniforms

Backend = Literal["auto", "torch", "fused", "triton"]


class _Row(NamedTuple):
    module: str  # imported on first use, since each loads a compiler
    runs_on: Callable[[torch.device], bool]
    has_gradients: bool
    has_ordered_sums: bool  # in its backward pass; atomic additions come in any order, and round differently
    needs: str


def _triton_runs_on(device: torch.device) -> bool:
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1" and device.type == "cpu"
    return (device.type == "cuda" or is_interpreted) and importlib.util.find_spec("triton") is not None


# The CPU's kernel has a backward pass too, but only first derivatives, so it is left to those who ask for no more.
_KERNELS = {
    "fused": _Row("fused", lambda device: device.type == "cpu", False, True, "runs on the CPU and carries no gradient"),
    "triton": _Row(
        "triton_kernel", _triton_runs_on, True, False, "needs Triton and a CUDA device, and no forward mode"
    ),
}


def check_backend(backend: Backend) -> None:
    check_choice("backend", backend, ("auto", "torch", *_KERNELS))


def kernel_for(
    backend: Backend, device: torch.device, tensors: tuple[Tensor | None, ...], first_order: bool = False
) -> Kernel | None:
    """The kernel for work on those tensors, or None for the torch back end."""
    check_backend(backend)
    given = [tensor for tensor in tensors if tensor is not None]
    is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
    needs_gradient = is_tracked and not first_order
    for name, row in _KERNELS.items():
        if backend not in ("auto", name):
            continue
        if row.runs_on(device) and (row.has_gradients or not needs_gradient) and not any(map(has_tangent, given)):
            if is_tracked and not row.has_ordered_sums and torch.are_deterministic_algorithms_enabled():
                return None
            return _loaded(name, device) if name == "fused" or backend == name or device.type != "cpu" else None
        if backend == name:
            raise ValueError(f"backend={name!r} {row.needs}. Use 'auto'.")
    return None


@cache
def _loaded(name: str, device: torch.device) -> Kernel | None:
    """Triton's kernel has not been run on a GPU by us, so it must first agree with torch there."""
    if name == "fused":
        return importlib.import_module(f"{__package__}.{_KERNELS[name].module}")
    try:
        kernel: Any = importlib.import_module(f"{__package__}.{_KERNELS[name].module}")
        check_kernel(kernel, device)
    except Exception as error:
        message = f"The Triton kernel failed its check on {device}, so torch is used instead: {error!r:.300}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    return kernel


def check_kernel(kernel: Kernel, device: torch.device) -> None:
    """Raise unless a small sample of prices, and their gradients, are those of the torch back end."""
    with torch.inference_mode(False), torch.enable_grad():
        knots = torch.tensor(
            [[0.0, 0.2, 0.2001, 0.7, 1.0], [0.0, 0.5, 1.0, 1.0, 1.0]], dtype=torch.float64, device="cpu"
        )
        cubics = torch.stack([knots, 1 - knots / 2, knots / 4, knots / 8], -1)
        leaves = [torch.zeros_like(cubics[..., :3]), knots[:, 1] + 0.3, knots[:, 1] - 0.6, knots[:1, 1:2] + 0]
        motion, decay, shift, start = (leaf.requires_grad_() for leaf in leaves)
        recursion = Recursion(
            QuantileTable(knots, cubics, motion), decay, shift, torch.tensor([[0], [1], [0]], device="cpu"), True
        )
        uniforms = Uniforms(2**63 + 1, 5, antithetic=True)
        paths = range(3, 203)
        readout = Readout.of_the_state(recursion)
        program = Program(
            Steps([recursion], [1]),
            readout._replace(level=readout.level + 2, is_exponential=True),
            uniforms,
            paths,
            start[None].to(device),
        )
        found = (
            run(kernel, program).cpu(),
            2 * sample_torch(recursion, uniforms, 1, paths, start.expand(1, 200), torch.float64).exp(),
        )
        torch.testing.assert_close(
            *((prices, *torch.autograd.grad(prices.square().sum(), leaves)) for prices in found), rtol=1e-9, atol=1e-9
        )


def shared(starts: Tensor) -> Tensor:
    """A starting value that all the paths share is passed once."""
    return starts[..., :1] if starts.stride(-1) == 0 else starts


def sample(
    recursion: Recursion,
    uniforms: Uniforms,
    factor: int,
    paths: range,
    start: Tensor,
    dtype: torch.dtype,
    backend: Backend = "auto",
) -> Tensor:
    """``[models, paths, columns]`` on the device of ``start``, which is float64 of shape ``[models, paths]``."""
    kernel = kernel_for(backend, start.device, (recursion.table.motion, recursion.decay, recursion.shift, start))
    if kernel is None or not uniforms.suits_kernels(factor):
        return sample_torch(recursion, uniforms, factor, paths, start, dtype)
    steps = Steps([recursion], [factor])
    readout = Readout.of_the_state(recursion)
    return run(kernel, Program(steps, readout, uniforms, paths, shared(start)[None], recursion.offsets, dtype))
