"""Checks that a user's code looks neither ahead nor across paths, by changing what it must not see."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

N_PATHS = 32
_MOST_CUTS = 12
_ROUNDING = 1e-5  # of the largest output


def leak(run: Callable[[Tensor], Tensor], n_dates: int) -> str | None:
    """How ``run`` sees what it must not, if it does.

    It is given a mask, ``[N_PATHS, dates]``, of the inputs to replace by others, and gives ``[N_PATHS, dates, n]``.
    """
    nothing = torch.zeros(N_PATHS, n_dates, dtype=torch.bool, device="cpu")
    usual = run(nothing).cpu()
    slack = _ROUNDING * usual.nan_to_num().abs().amax((0, 1))

    def reads(is_changed: Tensor) -> bool:
        return bool(((run(is_changed).cpu() - usual).abs() > slack)[~is_changed].any())

    every_third = torch.arange(N_PATHS, device="cpu")[:, None] % 3 == 0
    if reads(nothing):
        return "gives other numbers each time that it is called"
    if reads(nothing | ~every_third):
        return "lets one path change another"
    dates = torch.arange(n_dates, device="cpu")
    cuts = torch.linspace(1, n_dates - 1, _MOST_CUTS, device="cpu").long().tolist()
    if any(reads(nothing | (dates >= cut)) for cut in {*cuts, *(cut + 1 for cut in cuts)}):
        return "looks ahead to later dates"
    return None


def takes_sequences(network: nn.Module, n_inputs: int, n_outputs: int, n_dates: int | None) -> bool:
    """Whether it needs ``[paths, dates, inputs]``, and not rows. Without ``n_dates`` it is run a date at a time."""
    rows = (n_inputs,)
    misfit = _misfit(network, rows, n_outputs)
    fault = misfit or _leak_in_any_mode(network, rows)
    if fault is None:
        return False
    if n_dates is None:
        raise ValueError(
            f"network {fault}. This policy gives it one date at a time, as [paths, {n_inputs}]. A network over "
            "dates, such as an LSTM, needs policy='memoryless' or 'band'."
        )
    sequences = (n_dates, n_inputs)
    misfit_of_sequences = _misfit(network, sequences, n_outputs)
    if misfit and misfit_of_sequences:
        raise ValueError(f"network {misfit}. Over dates, it {misfit_of_sequences}.")
    if not misfit_of_sequences:
        fault = _leak_in_any_mode(network, sequences)
    if fault is None:
        return True
    raise ValueError(
        f"network {fault}. A position may depend on its own path so far alone: use batch_first=True, one direction, a "
        "causal mask or padding, and running statistics in a batch norm."
    )


def _misfit(network: nn.Module, shape: tuple[int, ...], n_outputs: int) -> str | None:
    try:
        given = network(torch.zeros(2, *shape, dtype=torch.float32))  # also sizes lazy layers
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        return f"must take float32 of shape [..., {shape[-1]}], but fails with '{error}'"
    if not isinstance(given, Tensor) or given.shape != (2, *shape[:-1], n_outputs):
        found = list(given.shape) if isinstance(given, Tensor) else f"a {type(given).__name__}"
        return f"must give {n_outputs} outputs, as {[2, *shape[:-1], n_outputs]}, but gave {found}"
    return None


def _leak_in_any_mode(network: nn.Module, shape: tuple[int, ...]) -> str | None:
    modes = {part: part.training for part in network.modules()}
    try:
        return _probed(network, shape, training=False) or _probed(network, shape, training=True)
    finally:
        for part, mode in modes.items():
            part.training = mode


@torch.no_grad()
def _probed(network: nn.Module, shape: tuple[int, ...], training: bool) -> str | None:
    """The weights are shaken, since a layer that starts at 0 hides all before it. Dropout repeats its draws.

    A batch norm keeps to its running statistics, as it does whenever a hedge is judged or used.
    """
    for part in network.modules():
        part.training = training and not isinstance(part, _BatchNorm)
    generator = torch.Generator("cpu").manual_seed(0)

    def normal(*sizes: int) -> Tensor:
        return torch.randn(sizes, generator=generator, dtype=torch.float32, device="cpu")

    weights = {
        name: weight + 0.5 * normal(*weight.shape).to(weight) / max(weight.shape[1:].numel(), 4) ** 0.5
        for name, weight in network.named_parameters()
        if weight.requires_grad
    }
    n_dates = shape[0] if len(shape) > 1 else 1
    usual, others = normal(2, N_PATHS, n_dates, shape[-1])

    def run(is_changed: Tensor) -> Tensor:
        inputs = torch.where(is_changed[..., None], others, usual).reshape(N_PATHS, *shape)
        buffers = {name: buffer.clone() for name, buffer in network.named_buffers()}
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return torch.func.functional_call(network, weights | buffers, inputs).reshape(N_PATHS, n_dates, -1)

    return leak(run, n_dates)
