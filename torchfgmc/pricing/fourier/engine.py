"""The Fourier engine, and what it takes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.contracts import Contract, LinearIndex, PathContract
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, check_tolerance
from torchfgmc.market import Dynamics, MarketModel, Underlying
from torchfgmc.market.observation import Observation, deliveries_of
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian, shifted_curve
from torchfgmc.pricing.engine import HAS_DECISIONS, BookResult, Derivatives, Engine, PriceResult, headline
from torchfgmc.pricing.fixings import Fixings, fixings_of, holding_of
from torchfgmc.pricing.fourier.integration import option_values
from torchfgmc.pricing.fourier.state import state_of


class Fourier(Engine):
    """Prices without sampling error, to ``tolerance`` times the forward.

    It takes Europeans, digitals and strips on the spot, forwards and one-factor futures; geometric Asians; spreads
    struck at 0; and in the additive form, arithmetic Asians, futures options and spreads at any strike.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> round(fg.price(fg.European(strike=30.0, maturity=1.0), model, fg.Fourier()).value.item(), 4)
    4.2088
    """

    def __init__(self, tolerance: float = DEFAULT_TOLERANCE) -> None:
        check_tolerance(tolerance)
        self.tolerance = tolerance

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        return obstacle(contract, model)

    def is_default_for(self, contract: Contract, model: MarketModel) -> bool:
        # A large book is far cheaper on one set of paths.
        return not contract.is_book and super().is_default_for(contract, model)

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        self.check_takes(contract, model)
        holding, dynamics = holding_of(contract), model.prepare()
        values = []
        for part in holding.contracts:
            index = part.declarations.index
            assert index is not None
            values.append(index_value(index, part.underlyings, fixings_of(part, dynamics), dynamics, self.tolerance))
        value = torch.cat(values, -1).to(dynamics.result_device)
        if not contract.is_book:
            value = value.reshape((*dynamics.batch_shape, *contract.shape))
            return PriceResult(value, torch.zeros_like(value))
        totals = torch.stack([one.sum(-1) for one in values], -1)
        total = (totals @ holding.quantities.to(dynamics.device)).to(dynamics.result_device)
        return BookResult(value, torch.zeros_like(value), total=PriceResult(total, torch.zeros_like(total)))

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        def columns(variant: MarketModel) -> Tensor:
            return headline(self.price(contract, variant)).value.reshape(*model.batch_shape, -1)

        value = headline(self.price(contract, model))
        with torch.enable_grad():
            leaves = as_leaves(model)
            first = jacobian(columns(leaves), differentiable(leaves))
            second = []
            for commodity, curve in enumerate(model.curves):
                shift = {"shift": curve.prices.new_zeros(model.batch_shape).requires_grad_()}
                slope = jacobian(columns(shifted_curve(model, commodity, shift["shift"])), shift, create_graph=True)
                second.append(jacobian(slope["shift"], shift)["shift"][None])
        return Derivatives(value, {name: slope[None] for name, slope in first.items()}, second, "fourier")


def index_value(
    index: LinearIndex, underlyings: Sequence[Underlying], fixings: Fixings, dynamics: Dynamics, tolerance: float
) -> Tensor:
    """``[*batch, strikes]``, discounted, of an option that meets no obstacle."""
    seen = [Observation(dynamics, underlying, fixings.times) for underlying in underlyings]
    values = option_values(index, state_of(index, seen, dynamics), tolerance)
    discount = dynamics.discount(fixings.paid_at).movedim(-1, 0)
    return (values.reshape(-1, *discount.shape) * discount).sum(1).movedim(0, -1)


def obstacle(contract: Contract, model: MarketModel) -> str | None:
    """Why the Fourier engine cannot price a contract, if it cannot."""
    holding = contract.as_holding()
    if holding is None:
        return HAS_DECISIONS
    dynamics = model.prepare(validate=False)
    reasons = (_obstacle_to(part, dynamics) for part in holding.contracts)
    return next((reason for reason in reasons if reason), None)


def _obstacle_to(contract: PathContract, dynamics: Dynamics) -> str | None:
    index = contract.declarations.index
    if index is None:
        return "its payoff is not declared as an option on one number from each path"
    return index_obstacle(index, contract.underlyings, fixings_of(contract, dynamics), dynamics)


def index_obstacle(
    index: LinearIndex, underlyings: Sequence[Underlying], fixings: Fixings, dynamics: Dynamics
) -> str | None:
    if dynamics.affine is None:
        return "the model's prices depend on more than a weighted sum of its factors"
    periods = [one for item in underlyings if (one := deliveries_of(item, dynamics)) is not None]
    is_delivering = any(fixings.times[-1] > one.starts[0] for one in periods)
    has_periods = any(len(one.starts) > 1 or one.fixed for one in periods)
    if is_delivering and len(fixings.paid_at) > 1:
        return "it runs into its underlying's delivery"
    if not dynamics.form.is_exponential:
        return None
    if index.average == "arithmetic" or (index.average and (has_periods or len(underlyings) > 1)):
        return "it sums exponentials of several states"
    if index.weights != (1.0,):
        is_difference = len(index.weights) == 2 and index.weights[0] > 0 > index.weights[1] and index.payout is None
        has_strike = bool(index.strike.any()) or index.strike.requires_grad
        if not is_difference or has_strike or has_periods or is_delivering:
            return "a spread in the log form needs a strike of 0 and single deliveries"
    elif has_periods:
        if dynamics.n_states > 1 or is_delivering:
            return "a future in the log form needs one factor, and an expiry before delivery"
        (loading,) = dynamics.loadings(periods[0].starts, dynamics.commodity(underlyings[0].commodity))
        if ((loading > 0).any(-1) != (loading > 0).all(-1)).any():
            return "a future in the log form needs a loading that keeps its sign"
    return None
