"""A hedger's arguments, checked."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc.contracts import Book, Contract, PathContract
from torchfgmc.learn.exercise import ExercisePolicy
from torchfgmc.market import MarketModel, MarketPaths

CODE = "a function"  # what a checkpoint has in its place
_NO_LIMIT = 1e30

PerInstrument = float | list[float]


def check_terms(market: Any, contract: Any, has_ranges: bool, sees_parameters: bool) -> None:
    if not isinstance(market, MarketModel) or market.batch_shape:
        raise ValueError(f"market must be one market model, such as SpotModel(process), but got {market!r}.")
    if not isinstance(contract, Contract) or (not contract.is_book and contract.shape.numel() != 1):
        raise ValueError(f"contract must be a contract with one strike, or a Book, but got {contract!r}.")
    if sees_parameters and not has_ranges:
        raise ValueError("sees_parameters=True tells the network the values that vary, so it needs ranges.")


def per_instrument(name: str, value: PerInstrument, count: int) -> Tensor:
    tensor = as_finite(name, value, constraints.nonnegative).float()
    if tensor.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or one for each of {count} instruments.")
    return tensor


def position_bounds(
    both: PerInstrument | None, long: PerInstrument | None, short: PerInstrument | None, count: int
) -> Tensor:
    """``[2, instruments]``: the lowest positions, and the highest. Where two limits apply, the tighter does."""
    given = {"position_limit": both, "long_limit": long, "short_limit": short}
    either, up, down = (
        per_instrument(name, _NO_LIMIT if value is None else value, count).expand(count)
        for name, value in given.items()
    )
    return torch.stack([-down.minimum(either), up.minimum(either)])


def split_features(given: Any) -> tuple[Callable[[MarketPaths], Tensor] | None, list[str]]:
    """The user's function, and the names of the user's columns."""
    if given is None or callable(given):
        return given, []
    if isinstance(given, str) and given == CODE:
        raise ValueError("This hedger has features of your own, and a checkpoint holds no code. Pass features= again.")
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"features must be a function of MarketPaths, or a list of names, but got {given!r:.80}.")
    return None, list(given)


def parts_of(contract: Contract) -> tuple[list[tuple[PathContract, float]], list[tuple[Contract, float]]]:
    """The payoffs along a path, and the contracts with decisions, each with its quantity."""
    if (holding := contract.as_holding()) is not None:
        return list(zip(holding.contracts, holding.quantities.tolist(), strict=True)), []
    book = contract if isinstance(contract, Book) else Book([contract])
    held = list(zip(book.contracts, book.quantities.tolist(), strict=True))
    payoffs = [(one, quantity) for one, quantity in held if isinstance(one, PathContract)]
    return payoffs, [(one, quantity) for one, quantity in held if not isinstance(one, PathContract)]


def exercise_policy(given: Any, market: MarketModel, contract: Contract) -> ExercisePolicy | None:
    """A frozen copy. A checkpoint has its arguments and its weights, since the baselines depend on both."""
    assets: list[Any] = [asset for asset, _ in parts_of(contract)[1]]
    if len(assets) > 1:
        raise ValueError(f"A hedger runs one asset, but the book has {len(assets)}. Hedge each, and add the positions.")
    if given is None and assets and getattr(assets[0], "foresight", None) == "day":
        given = ExercisePolicy(market, assets[0])  # untrained, it is the best dispatch of each day
    if bool(assets) != (given is not None):
        raise ValueError(
            "A contract with decisions needs exercise=, the ExercisePolicy that runs it, and other contracts take "
            f"none. This is a {type(assets[0] if assets else contract).__name__}."
        )
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = ExercisePolicy.load_from_checkpoint(given, map_location="cpu")
    if not isinstance(given, ExercisePolicy | Mapping):
        raise ValueError(f"exercise must be an ExercisePolicy, or the path of its checkpoint, but got {given!r:.80}.")
    if isinstance(given, ExercisePolicy):
        given = {"arguments": {**given.hparams, "sees_factors": given.sees_factors}, "weights": given.state_dict()}
    policy = ExercisePolicy(**{"sees_factors": True, **given["arguments"]})  # as it was before that argument
    if type(policy.contract) is not type(assets[0]):
        raise ValueError(f"exercise runs a {type(policy.contract).__name__}, but this is a {type(assets[0]).__name__}.")
    policy.load_state_dict({name: torch.as_tensor(value) for name, value in given["weights"].items()})
    return policy.requires_grad_(False)
