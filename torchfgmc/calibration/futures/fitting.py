"""The search for the factors that give a history's volatilities and correlations."""

import math
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars import Calendar, Profile
from torchfgmc.calendars.calendar import as_calendar
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.curves import bridged_curve
from torchfgmc.calibration.families import family_of, process_at
from torchfgmc.calibration.futures.moves import MoveMoments, NearbyMoves, moves_of
from torchfgmc.calibration.futures.result import FuturesFit
from torchfgmc.calibration.futures.structure import FASTEST, CurveParts, CurveStructure
from torchfgmc.calibration.history.diagnostics import bound_notes
from torchfgmc.calibration.optimise import LeastSquares, Maximum, maximise
from torchfgmc.io.reading.settlements import as_settlements, read_settlements
from torchfgmc.market import QuotedCurve, SpotModel
from torchfgmc.market.links import LINKS, Form
from torchfgmc.processes import OUNTS, OUTS, GaussianOU, OUProcess, SeasonalOU

_MOST_FACTORS = 5
_BLOCKS = 20
_MIN_TAIL_RATE = 2.1
_NEARBYS_A_CELL = 3


def calibrate_to_futures(
    settlements: pd.DataFrame | str | os.PathLike[str],
    factors: Sequence[type[OUProcess] | str] | int | Literal["auto"] = "auto",
    *,
    expiries: Any = None,
    seasonal: bool | None = None,
    form: Form = "log",
    rate: float = 0.0,
    calendar: Calendar | str | None = None,
    progress: bool = True,
) -> FuturesFit:
    """Fit factors, their correlations and loadings by month of delivery to a history of forward curves.

    The fit matches each nearby contract's volatility, by month of delivery too, and the correlations between them.
    Rolls, missing quotes and contracts in delivery are left out. The model stands on the last date's curve.

    Args:
        settlements: A table by trade date, with a column for each contract ('Jan-27', 'Q1 2027', a pandas period) or
            nearby month ('NG01', 'M+2', 3); or a file, as ``read_settlements`` takes it.
        factors: A list of ``GaussianOU``, ``OUNTS`` and ``OUTS``, the slowest first, or a number of Gaussian factors.
            Only the Gaussian ones are correlated. 'auto' is two of those, and a fast ``OUNTS`` for the tails.
        expiries: For columns by nearby, as in ``read_settlements``.
        seasonal: Whether to fit the loadings, and an activity by the month of trade; by default, given two years.
        form: 'log', or 'additive' for prices that may be negative.
        rate, calendar: The model's. They play no part in the fit.
        progress: Whether a long fit shows a bar, if it runs in a terminal.

    >>> import pandas as pd, torchfgmc as fg
    >>> true = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), 30.0, valuation_date="2025-01-01")
    >>> dates, months = pd.bdate_range("2025-01-02", "2025-12-31"), ["Jan-26", "Feb-26", "Mar-26", "Apr-26"]
    >>> paths = true.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    >>> fit = fg.calibrate_to_futures(pd.DataFrame(paths.forwards[0].numpy(), dates, months), factors=1)
    >>> round(fit.model.process.b.item(), 1)
    1.0
    """
    check_choice("form", form, LINKS)
    check_choice("seasonal", seasonal, (None, True, False))
    rate = as_number("rate", rate, constraints.real)
    calendar = as_calendar(calendar)
    if isinstance(settlements, str | os.PathLike):
        table = read_settlements(settlements, expiries=expiries)
    else:
        table = as_settlements(settlements, expiries)
    return fit_futures(table, factors, seasonal, form=form, rate=rate, calendar=calendar, progress=progress)


def fit_futures(
    table: pd.DataFrame,
    factors: Any = "auto",
    seasonal: bool | None = None,
    *,
    form: Form,
    rate: float = 0.0,
    calendar: Calendar | None,
    progress: bool,
    known: CurveParts | None = None,
    fastest: float = FASTEST,
) -> FuturesFit:
    """``known`` factors also move the futures: the result's ``parts`` have them, but not its model."""
    notes = list(table.attrs["notes"])
    moves = moves_of(table, form, notes)
    years = DAY * moves.days.sum()
    if seasonal and years < 0.95:
        raise ValueError(f"seasonal=True needs a year of prices, but they span {years:.2f}. Leave it out.")
    has_season = years >= 1.95 if seasonal is None else seasonal
    structure = CurveStructure(_families(factors, len(moves.names)), has_season, fastest)
    with torch.inference_mode(False), torch.no_grad():
        best, spread = _search(moves, structure, known, "futures" if progress else None)
        parts = structure.parts(best.values)
        processes, tails = _with_tails(structure.families, parts, moves, form)
        correlation = parts.correlation[np.ix_(structure.gaussian, structure.gaussian)]
        model = SpotModel(
            [
                SeasonalOU(process, Profile.by_month(row.tolist())) if np.ptp(row) else process
                for process, row in zip(processes, parts.activity, strict=True)
            ],
            _last_curve(table, notes),
            rate,
            form,
            loadings=[Profile.by_month(row.tolist()) if np.ptp(row) else 1.0 for row in parts.loadings],
            correlation=correlation.tolist() if len(correlation) > 1 else None,
            calendar=calendar,
        )
    for factor in model.factors:
        factor.fitted_form = form
    parameters, on_bound, converged = best.found(spread, structure.parameters)
    for note in bound_notes(best, 0.0):
        is_left_to_others = fastest < FASTEST and ".b ended on its upper" in note
        if not (note.startswith("factor0.b ended on its lower") or is_left_to_others):  # a slow factor need not revert
            notes.append(note.replace("partial", "The partial correlation "))
    return FuturesFit(
        model, pd.concat([parameters, tails]), table, on_bound, converged, notes, moves, parts.beside(known)
    )


def _families(factors: Any, n_nearbys: int) -> list[type[OUProcess]]:
    if isinstance(factors, str) and factors == "auto":
        return [GaussianOU, GaussianOU, OUNTS] if n_nearbys > 3 else [GaussianOU, OUNTS]
    is_count = type(factors) is int and 0 < factors <= _MOST_FACTORS
    listed = [GaussianOU] * factors if is_count else factors
    found = [family_of(one) for one in listed] if isinstance(listed, list | tuple) else []
    if not 0 < len(found) <= min(_MOST_FACTORS, n_nearbys) or not set(found) <= {GaussianOU, OUNTS, OUTS}:
        raise ValueError(
            f"factors must be 'auto', or 1 to {min(_MOST_FACTORS, n_nearbys)} as a number or a list of GaussianOU, "
            f"OUNTS and OUTS, but got {factors!r:.80}."
        )
    return found


def _search(
    moves: NearbyMoves, structure: CurveStructure, known: CurveParts | None, progress: str | None
) -> tuple[Maximum, np.ndarray]:
    """Least squares on the moments, and the spread of its gradient from a jackknife over stretches of time."""
    n_moves, n_nearbys = moves.values.shape
    cells = 12 * (np.arange(n_nearbys) // _NEARBYS_A_CELL) + moves.months[..., 0]
    counts = np.bincount(cells.ravel(), moves.is_seen.ravel())
    # The front matters most, and each kind of moment has a like say.
    weights = 1 / np.array([float(name[1:]) for name in moves.names]) ** 0.25
    pairs = np.triu(np.outer(weights, weights) * (moves.is_seen.T @ moves.is_seen.astype(float) > 20), 1)
    box = structure.box(math.sqrt((moves.values**2).sum(0).max() / (DAY * moves.days.sum())))
    of_known = None if known is None else known.moments(moves, np.ones(n_moves))

    def residuals(point: np.ndarray, kept: np.ndarray) -> np.ndarray:
        real = MoveMoments.of(moves.values * kept[:, None])
        model = structure.parts(box.values(point)).moments(moves, kept)
        if of_known is not None:
            model = MoveMoments(
                model.products + kept.mean() * of_known.products, model.squares + kept[:, None] * of_known.squares
            )
        ratios = (real.squares.sum(0) + 1e-300) / (model.squares.sum(0) + 1e-300)
        misses = model.correlations(moves.is_seen) - real.correlations(moves.is_seen)
        found = [weights * np.log(ratios) / 2, (pairs * misses)[pairs > 0] * math.sqrt(8 / n_nearbys)]
        if structure.has_season:
            by_cell = [
                np.bincount(cells.ravel(), part.ravel()) + 1e-300 for part in (real.squares / ratios, model.squares)
            ]
            found.append(np.sqrt(counts / counts.sum() * n_nearbys / 8) * np.log(by_cell[0] / by_cell[1]) / 2)
        return np.concatenate(found)

    def on_all(point: np.ndarray) -> np.ndarray:
        return residuals(point, np.ones(n_moves))

    objective = LeastSquares(on_all, lambda point: box.jacobian(on_all, point), floor=1e-4)
    best = maximise(objective, box, most_evaluations=100, progress=progress)
    block = np.arange(n_moves) * _BLOCKS // n_moves
    without = np.array([residuals(best.point, 1.0 * (block != i)) for i in range(_BLOCKS)])
    slopes = box.jacobian(on_all, best.point)
    precision = best.information.trace() / (slopes**2).sum()  # of a residual: the information is this times J'J
    gradients = precision * without @ slopes
    return best, _jackknife_covariance(gradients)


def _jackknife_covariance(without: np.ndarray) -> np.ndarray:
    """(n - 1) / n times the sum of (g_i - mean g)(g_i - mean g)', where row g_i leaves out the i-th of n blocks."""
    return (len(without) - 1) * np.cov(without.T, bias=True)


def _with_tails(
    families: Sequence[type[OUProcess]], parts: CurveParts, moves: NearbyMoves, form: Form
) -> tuple[list[OUProcess], pd.DataFrame | None]:
    """The factors that are not Gaussian share symmetric tails, which give the front contract its fourth cumulant."""

    def process(i: int, tail_rate: float) -> OUProcess:
        values = {"b": parts.speeds[i], "variance": parts.sigmas[i] ** 2, "p_plus": tail_rate, "p_minus": tail_rate}
        return process_at(families[i], values)

    weights = parts.exposures(moves)[:, 0] ** 4 * parts.activity_of(moves)
    steps = (DAY * moves.days).tolist()
    at_one = sum(weights[:, i] @ process(i, 1.0).cumulant(4, steps).numpy() for i in range(len(families)))
    excess = moves.values[:, 0] ** 4 - 3 * parts.moments(moves, np.ones(len(steps))).squares[:, 0] ** 2
    if not at_one:
        return [process(i, 1.0) for i in range(len(families))], None
    spread = math.sqrt(len(excess)) * excess.std()
    fourth = max(excess.sum(), 0.05 * spread)  # it falls as the square of the rate
    rate = max(math.sqrt(at_one / fourth), LINKS[form].least_tail_rate(_MIN_TAIL_RATE) * parts.loadings.max())
    tails = pd.DataFrame({"estimate": rate, "stderr": rate * spread / fourth / 2}, ["tail_rate"])
    return [process(i, rate) for i in range(len(families))], tails


def _last_curve(settlements: pd.DataFrame, notes: list[str]) -> QuotedCurve:
    """Of the last date with a quote for the future."""
    starts = pd.DatetimeIndex([delivery_period(label)[0] for label in settlements.columns])
    ahead = settlements.where(settlements.index.to_numpy()[:, None] < starts.to_numpy()).dropna(how="all")
    quotes = ahead.iloc[-1].dropna()
    today = ahead.index[-1].date()
    return bridged_curve(quotes, today.isoformat(), notes)
