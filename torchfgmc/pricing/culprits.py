"""Which contract of a book an error comes from."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchfgmc.contracts import Book, Contract, PathContract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.valuation import Valuation


@contextmanager
def naming_the_contract(book: Any, model: Any) -> Iterator[None]:
    """Start a ValueError with the first contract that meets it alone."""
    try:
        yield
    except ValueError as error:
        contracts = book.contracts if isinstance(book, Book) else book
        if isinstance(contracts, list | tuple) and isinstance(model, MarketModel) and _fault(None, model) is None:
            for i, contract in enumerate(contracts):
                if isinstance(contract, Contract) and _fault(contract, model) == str(error):
                    raise ValueError(f"contracts[{i}] ({type(contract).__name__}): {error}") from None
        raise


@torch.no_grad()
def _fault(contract: Contract | None, model: MarketModel) -> str | None:
    """The error in reading its terms and forwards, or without a contract, in the model itself."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dynamics = model.prepare(validate=contract is None)
            if isinstance(contract, PathContract):
                for seen in Valuation([contract], dynamics).observations.values():
                    seen.expected()
            elif contract is not None:
                ExerciseProblem.of(contract, model)
    except ValueError as error:
        return str(error)
    return None
