"""Which valuer a contract gets."""

import warnings

from torchfgmc.contracts import Contract, PathContract, Swap
from torchfgmc.market import MarketModel
from torchfgmc.pricing.defaults import default_engine
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.exercise import LeastSquaresMonteCarlo
from torchfgmc.pricing.exercise.problem import control_problem_of
from torchfgmc.pricing.exercise.sampled import SampledEngine
from torchfgmc.pricing.explanation.valuers import (
    GROUPS,
    ExactValuer,
    LatticeValuer,
    LinearValuer,
    PathValuer,
    PolicyValuer,
    Valuer,
)
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.valuation import Valuation

# Differences on common random numbers need fewer paths than a price does, and there are several valuations to make.
_PAYOFF_VALUES = 10**7  # over all the paths
_MOST_PAYOFF_PATHS = 100_000
_DECISIONS = 10**6  # over all the paths
_MOST_POLICY_PATHS = 10_000
_LEAST_PATHS = 500


def valuer_for(contract: Contract, models: list[MarketModel], engine: Engine | None, seed: int) -> Valuer:
    """One that takes the contract under each of the models."""
    if type(contract) is Swap:
        return LinearValuer()
    candidates = [engine, default_engine(contract, models[0]), MonteCarlo(), LeastSquaresMonteCarlo()]
    chosen = next(one for one in candidates if one and _takes(one, contract, models))
    if not isinstance(chosen, MonteCarlo | SampledEngine):
        return ExactValuer(chosen) if isinstance(contract, PathContract) else LatticeValuer(chosen)
    if chosen is not engine:
        _make_smaller(chosen, contract, models[0])
    n_paths = chosen.n_paths
    if isinstance(chosen, MonteCarlo) and chosen.target_stderr is not None:
        raise ValueError("explain needs the same paths in each valuation. Give MonteCarlo n_paths, not target_stderr.")
    n_paths += -n_paths % GROUPS
    return PathValuer(n_paths, seed) if isinstance(chosen, MonteCarlo) else PolicyValuer(chosen, n_paths, seed)


def _takes(engine: Engine, contract: Contract, models: list[MarketModel]) -> bool:
    if engine.obstacle(contract, models[0]):
        return False
    with warnings.catch_warnings(action="ignore"):
        try:
            return not engine.obstacle(contract, models[-1])
        except ValueError:  # some of its times are past by then
            return True


def _make_smaller(engine: MonteCarlo | SampledEngine, contract: Contract, model: MarketModel) -> None:
    if isinstance(contract, PathContract):
        most = min(_PAYOFF_VALUES // Valuation([contract], model.prepare()).values_per_path(), _MOST_PAYOFF_PATHS)
    else:
        most = min(_DECISIONS // len(control_problem_of(contract, model.timeline)), _MOST_POLICY_PATHS)
    # Rounded down to a power of two, so that it seldom changes from one day to the next.
    most = max(2 ** most.bit_length() // 2, _LEAST_PATHS)
    engine.n_paths = min(engine.n_paths, most)
    if isinstance(engine, LeastSquaresMonteCarlo):
        engine.n_fit_paths = min(engine.n_fit_paths, max(most, 4 * _LEAST_PATHS))
