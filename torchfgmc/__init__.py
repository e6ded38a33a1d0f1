"""Lévy-driven Ornstein-Uhlenbeck processes in PyTorch: simulation, energy derivatives and deep hedging."""

import importlib
from typing import TYPE_CHECKING, Any

from torchfgmc.calendars import Calendar, PaymentLag, Profile, Schedule, year_fractions
from torchfgmc.contracts import (
    PPA,
    Asian,
    Barrier,
    Book,
    CalendarSpread,
    Contract,
    CustomPayoff,
    Declarations,
    Digital,
    European,
    LinearIndex,
    Option,
    OptionStrip,
    PathContract,
    SparkSpread,
    Spread,
    Swap,
)
from torchfgmc.contracts.exercise import Battery, PowerPlant, Storage, Swing
from torchfgmc.inversion.interface import InversionError
from torchfgmc.io.model_file import load_model, save_model
from torchfgmc.laws import Gaussian, Law, NormalTemperedStable, TailRates, TemperedStable
from torchfgmc.market import (
    DayAheadModel,
    Dynamics,
    Forward,
    ForwardCurve,
    Future,
    JointModel,
    MarketModel,
    MarketPaths,
    MonthlyIndex,
    MultiCommodityModel,
    QuotedCurve,
    RateCurve,
    RegimeModel,
    ShapedCurve,
    Spot,
    SpotModel,
    Stack,
    Underlying,
)
from torchfgmc.pricing import (
    BookResult,
    Engine,
    Fourier,
    Greeks,
    MonteCarlo,
    PPAResult,
    PriceResult,
    Risk,
    Settlement,
    black76,
    greeks,
    implied_volatility,
    price,
    risk,
)
from torchfgmc.pricing.exercise import (
    Bounds,
    DayAheadMonteCarlo,
    Dispatch,
    DynamicProgramming,
    ExerciseResult,
    LeastSquaresMonteCarlo,
    dispatch,
)
from torchfgmc.pricing.explanation import Explanation, explain
from torchfgmc.processes import (
    NTSOU,
    OUNTS,
    OUTS,
    TSOU,
    Accuracy,
    Factor,
    GaussianOU,
    Innovation,
    LevyOU,
    OULevy,
    OUProcess,
    SeasonalOU,
    Transition,
)

if TYPE_CHECKING:
    from torchfgmc.calibration.futures.fitting import calibrate_to_futures
    from torchfgmc.calibration.futures.result import FuturesFit
    from torchfgmc.calibration.history.sample import sample_prices
    from torchfgmc.calibration.history_fit import HistoryFit
    from torchfgmc.calibration.options.fitting import calibrate_to_options
    from torchfgmc.calibration.options.result import OptionFit
    from torchfgmc.calibration.to_history import calibrate, compare_families
    from torchfgmc.evaluation.result import WalkForward
    from torchfgmc.evaluation.trading.backtest import backtest_asset
    from torchfgmc.evaluation.trading.result import AssetBacktest
    from torchfgmc.evaluation.walking import walk_forward
    from torchfgmc.inversion.single_fft import SingleFFT
    from torchfgmc.io.reading import (
        read_forward_curve,
        read_option_quotes,
        read_output,
        read_prices,
        read_settlements,
        read_table,
    )
    from torchfgmc.learn.data import PathDataModule, PriceDataModule
    from torchfgmc.learn.data.cutting import WindowBatch
    from torchfgmc.learn.data.windowed import WindowDataModule
    from torchfgmc.learn.environment import AssetEnv
    from torchfgmc.learn.exercise import ExercisePolicy
    from torchfgmc.learn.hedging import Hedger
    from torchfgmc.learn.hedging.backtest import Backtest, backtest
    from torchfgmc.learn.instruments import Tradable
    from torchfgmc.learn.surrogate import ContractSurrogate, Surrogate, SurrogateDataModule

__version__ = "0.1.0"

# These load lightning, pandas or scipy, so they are imported on first use.
_LAZY = {
    "SingleFFT": "inversion.single_fft",
    "read_prices": "io.reading",
    "read_output": "io.reading",
    "read_table": "io.reading",
    "read_forward_curve": "io.reading",
    "read_settlements": "io.reading",
    "read_option_quotes": "io.reading",
    "calibrate_to_futures": "calibration.futures.fitting",
    "FuturesFit": "calibration.futures.result",
    "calibrate": "calibration.to_history",
    "compare_families": "calibration.to_history",
    "sample_prices": "calibration.history.sample",
    "HistoryFit": "calibration.history_fit",
    "calibrate_to_options": "calibration.options.fitting",
    "OptionFit": "calibration.options.result",
    "walk_forward": "evaluation.walking",
    "WalkForward": "evaluation.result",
    "backtest_asset": "evaluation.trading.backtest",
    "AssetBacktest": "evaluation.trading.result",
    "PathDataModule": "learn.data",
    "PriceDataModule": "learn.data",
    "WindowDataModule": "learn.data.windowed",
    "WindowBatch": "learn.data.cutting",
    "Tradable": "learn.instruments",
    "backtest": "learn.hedging.backtest",
    "Backtest": "learn.hedging.backtest",
    "Hedger": "learn.hedging",
    "ContractSurrogate": "learn.surrogate",
    "Surrogate": "learn.surrogate",
    "SurrogateDataModule": "learn.surrogate",
    "ExercisePolicy": "learn.exercise",
    "AssetEnv": "learn.environment",
}

__all__ = [
    "NTSOU",
    "OUNTS",
    "OUTS",
    "PPA",
    "TSOU",
    "Accuracy",
    "Asian",
    "AssetBacktest",
    "AssetEnv",
    "Backtest",
    "Barrier",
    "Battery",
    "Book",
    "BookResult",
    "Bounds",
    "Calendar",
    "CalendarSpread",
    "Contract",
    "ContractSurrogate",
    "CustomPayoff",
    "DayAheadModel",
    "DayAheadMonteCarlo",
    "Declarations",
    "Digital",
    "Dispatch",
    "DynamicProgramming",
    "Dynamics",
    "Engine",
    "European",
    "ExercisePolicy",
    "ExerciseResult",
    "Explanation",
    "Factor",
    "Forward",
    "ForwardCurve",
    "Fourier",
    "Future",
    "FuturesFit",
    "Gaussian",
    "GaussianOU",
    "Greeks",
    "Hedger",
    "HistoryFit",
    "Innovation",
    "InversionError",
    "JointModel",
    "Law",
    "LeastSquaresMonteCarlo",
    "LevyOU",
    "LinearIndex",
    "MarketModel",
    "MarketPaths",
    "MonteCarlo",
    "MonthlyIndex",
    "MultiCommodityModel",
    "NormalTemperedStable",
    "OULevy",
    "OUProcess",
    "Option",
    "OptionFit",
    "OptionStrip",
    "PPAResult",
    "PathContract",
    "PathDataModule",
    "PaymentLag",
    "PowerPlant",
    "PriceDataModule",
    "PriceResult",
    "Profile",
    "QuotedCurve",
    "RateCurve",
    "RegimeModel",
    "Risk",
    "Schedule",
    "SeasonalOU",
    "Settlement",
    "ShapedCurve",
    "SingleFFT",
    "SparkSpread",
    "Spot",
    "SpotModel",
    "Spread",
    "Stack",
    "Storage",
    "Surrogate",
    "SurrogateDataModule",
    "Swap",
    "Swing",
    "TailRates",
    "TemperedStable",
    "Tradable",
    "Transition",
    "Underlying",
    "WalkForward",
    "WindowBatch",
    "WindowDataModule",
    "backtest",
    "backtest_asset",
    "black76",
    "calibrate",
    "calibrate_to_futures",
    "calibrate_to_options",
    "compare_families",
    "dispatch",
    "explain",
    "greeks",
    "implied_volatility",
    "load_model",
    "price",
    "read_forward_curve",
    "read_option_quotes",
    "read_output",
    "read_prices",
    "read_settlements",
    "read_table",
    "risk",
    "sample_prices",
    "save_model",
    "walk_forward",
    "year_fractions",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
