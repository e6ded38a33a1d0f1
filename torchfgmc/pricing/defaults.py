"""The one entry point for prices, and its choice of an engine."""

import warnings
from collections.abc import Sequence
from itertools import compress

from torchfgmc._common.transforms import is_transformed, untraced
from torchfgmc.contracts import PPA, Book, Contract
from torchfgmc.market import MarketModel, Spot
from torchfgmc.pricing.culprits import naming_the_contract
from torchfgmc.pricing.engine import Engine, PriceResult
from torchfgmc.pricing.exercise import DayAheadMonteCarlo, DynamicProgramming, LeastSquaresMonteCarlo
from torchfgmc.pricing.fourier import Fourier
from torchfgmc.pricing.in_parts import InParts
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.on_the_curve import OnTheCurve
from torchfgmc.pricing.transformed import transformed_price, warn_of_second_order

_IN_ORDER_OF_CHOICE = (OnTheCurve, Fourier, MonteCarlo, DynamicProgramming, LeastSquaresMonteCarlo, DayAheadMonteCarlo)


def default_engine(contract: Contract, model: MarketModel) -> Engine:
    for kind in _IN_ORDER_OF_CHOICE:
        if (engine := kind()).is_default_for(contract, model):
            return engine.sized_for(contract, model)
    raise ValueError(f"A {type(contract).__name__} has neither a payoff nor decisions. Pass an engine that prices it.")


def resolve(
    contract: Contract | Sequence[Contract], model: MarketModel, engine: Engine | None
) -> tuple[Contract, Engine]:
    if isinstance(contract, list | tuple):
        contract = Book(list(contract))
    if not isinstance(contract, Contract):
        raise ValueError(f"contract must be a contract such as European(...), or a list of them, but got {contract!r}.")
    if not isinstance(model, MarketModel):
        raise ValueError(f"model must be a market model, but got {model!r}. Wrap a process as SpotModel(process).")
    if engine is not None and not isinstance(engine, Engine):
        raise ValueError(f"engine must be an engine such as MonteCarlo() or Fourier(), but got {engine!r}.")
    if any(is_historical := [curve.is_historical for curve in model.curves]):
        names = ", ".join(compress(model.commodities, is_historical))
        warnings.warn(
            f"The forward curve{names and f' of {names}'} is the price that a fit to history expects, so a value on "
            "it is an expected payoff and not a market price. Use model.mark(date, quotes), with_curve, or --curve "
            "FILE.",
            UserWarning,
            stacklevel=3,
        )
    if isinstance(contract, PPA):
        contract = _on_its_price(contract, model)
    elif isinstance(contract, Book) and any(isinstance(one, PPA) for one in contract.contracts):
        named = [_on_its_price(one, model) if isinstance(one, PPA) else one for one in contract.contracts]
        contract = Book(named, contract.quantities)
        if not model.batch_shape:
            return contract, InParts(engine, default_engine)
    if contract.is_book and contract.as_holding() is None:
        return contract, InParts(engine, default_engine)
    with naming_the_contract(contract, model):
        return contract, engine or default_engine(contract, model)


def _on_its_price(ppa: PPA, model: MarketModel) -> PPA:
    """One that names no commodity is on the one series that is no volume, or else on 'power'."""
    volumes = [one.commodity for one in ppa.underlyings[1:]]
    if volumes and ppa.volume not in model.commodities:
        raise ValueError(
            f"The PPA's volume is {ppa.volume!r}, but the model has {list(model.commodities) or 'one unnamed price'}. "
            "Fit prices and output together, as in calibrate(table, 'auto', volumes=[...]), or give the volume in MW."
        )
    if not model.commodities:
        return ppa
    volumes += [one.name for one in model.prepare(validate=False).series if one.is_volume]
    if ppa.commodity in volumes:
        raise ValueError(f"commodity={ppa.commodity!r} is a volume, but must name a price. Give it as the volume.")
    if ppa.commodity is not None:
        return ppa
    prices = [name for name in model.commodities if name not in volumes]
    name = prices[0] if len(prices) == 1 else "power"
    return ppa.with_attributes(commodity=name, underlyings=(Spot(name), *ppa.underlyings[1:]))


@untraced
def price(contract: Contract | Sequence[Contract], model: MarketModel, engine: Engine | None = None) -> PriceResult:
    """The present value of a contract, or of a list or ``Book`` of them, differentiable in the model's tensors.

    The default engine is the first that takes the contract and the model of ``Fourier``, ``MonteCarlo``,
    ``DynamicProgramming``, ``LeastSquaresMonteCarlo`` and ``DayAheadMonteCarlo``. In a book, each PPA and
    contract with decisions is priced on its own, by ``engine`` if that takes it. One ``PPA`` gives a ``PPAResult``.

    Args:
        contract: What to price.
        model: A market model, such as a ``SpotModel``.
        engine: How to price it.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0, rate=0.03)
    >>> exact = fg.price(fg.European(strike=[28.0, 30.0], maturity=1.0), model)
    >>> sampled = fg.price(fg.European(strike=[28.0, 30.0], maturity=1.0), model, fg.MonteCarlo(10**5, seed=0))
    >>> bool(((sampled.value - exact.value).abs() < 4 * sampled.stderr).all())
    True
    """
    if is_transformed():
        return transformed_price(lambda *given: _priced(*resolve(*given), given[1]), contract, model, engine)
    contract, engine = resolve(contract, model, engine)
    result = _priced(contract, engine, model)
    if contract.as_holding() is not None:  # a contract with decisions refuses by itself
        warn_of_second_order(result)
    return result


def _priced(contract: Contract, engine: Engine, model: MarketModel) -> PriceResult:
    with naming_the_contract(contract, model):
        return engine.price(contract, model)
