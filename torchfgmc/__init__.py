"""Lévy-driven Ornstein-Uhlenbeck processes in PyTorch: simulation, energy derivatives and deep hedging."""

import importlib
from typing import TYPE_CHECKING, Any

from torchfgmc.contracts import (
    Asian,
    Barrier,
    Book,
    CalendarSpread,
    Contract,
    CustomPayoff,
    Digital,
    European,
    OptionStrip,
    PathContract,
    SparkSpread,
    Spread,
)
from torchfgmc.inversion.interface import InversionError
from torchfgmc.laws import Gaussian, Law, NormalTemperedStable, TailRates, TemperedStable
from torchfgmc.market import (
    Forward,
    ForwardCurve,
    Future,
    MarketModel,
    MarketPaths,
    MultiCommodityModel,
    QuotedCurve,
    Schedule,
    Spot,
    SpotModel,
    Underlying,
    year_fractions,
)
from torchfgmc.pricing import (
    BookResult,
    Engine,
    Fourier,
    Greeks,
    MonteCarlo,
    PriceResult,
    Risk,
    black76,
    greeks,
    implied_volatility,
    price,
    risk,
)
from torchfgmc.processes import NTSOU, OUNTS, OUTS, TSOU, Accuracy, GaussianOU, Innovation, LevyOU, OULevy, OUProcess

__version__ = "0.1.0"

# These load lightning, pandas or scipy, so they are imported on first use.
_LAZY = {
    "SingleFFT": "inversion.single_fft",
    "load_model": "market.model_file",
    "save_model": "market.model_file",
    "Swing": "contracts.exercise",
    "Storage": "contracts.exercise",
    "DynamicProgramming": "pricing.exercise",
    "LeastSquaresMonteCarlo": "pricing.exercise",
    "ExerciseResult": "pricing.exercise",
    "read_prices": "calibration.reading",
    "read_forward_curve": "calibration.reading",
    "calibrate": "calibration.history",
    "compare_families": "calibration.history",
    "sample_prices": "calibration.history",
    "HistoryFit": "calibration.history",
    "calibrate_to_options": "calibration.options",
    "OptionFit": "calibration.options",
    "PathDataModule": "learn.data",
    "Hedger": "learn.hedging",
    "Surrogate": "learn.surrogate",
    "SurrogateDataModule": "learn.surrogate",
    "ExercisePolicy": "learn.exercise",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
