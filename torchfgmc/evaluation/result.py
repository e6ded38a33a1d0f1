"""What a walk forward gives."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc._common.figures import money
from torchfgmc.evaluation.origin import MODEL, Scored
from torchfgmc.evaluation.scores import overlapping_stderr
from torchfgmc.io.table_file import write_table

_KEYS = ["origin", "period", "ahead", "series", "fact", "forecaster"]
_FIGURES = ["outcome", "P90", "P50", "P10", "crps", "covered"]
_SCORES = ["n", "failed", "crps", "crps_stderr", "coverage", "coverage_stderr", "gain", "gain_stderr"]
_COVERAGE = 0.8
_MOST_NOTES = 10


@dataclass(frozen=True, repr=False, eq=False)
class WalkForward:
    """Forecasts from each origin, and their scores. Printing it gives a summary.

    A price's fact is 'log_base', the log of its mean, or 'base' if a month's mean was 0 or less. By the hour there are
    also 'log_spread', of the days' dearest two hours over their cheapest two; 'midday', the mean from 10:00 to 16:00
    over the base; and 'negative', the share of prices below 0. A volume has 'log_mean', and 'capture', the price that
    it earns over the base. In a log or a ratio, a base counts as at least 1, or a tenth of the window's mean if less.

    Paths are read only where there is a real value, and a period with under 85% of its usual values is not scored.
    'last year' repeats the values of 364 days before. Its prices are scaled by the last 91 days over the same days a
    year earlier, and that level takes a random walk. 'random walk' draws its daily moves from the window.

    Attributes:
        forecasts: A row for each origin, period, fact and forecaster, with the ``outcome``, the quantiles ``P90``,
            ``P50`` and ``P10``, the ``crps``, and whether the range ``covered`` the outcome, as 1 or 0. P90 is exceeded
            on 90% of the paths. Where the model failed, its figures are NaN.
        origins: A row for each, with the series that were ``quoted``, any ``error``, and ``notes``.

    >>> import torchfgmc as fg
    >>> result = fg.walk_forward(fg.sample_prices(), lambda past: fg.calibrate(past, fg.GaussianOU), start="2025-07-01")
    >>> result.forecasts.query("forecaster == 'model'")["period"].tolist(), len(result.failures)
    (['2025Q3', '2025Q4'], 0)
    """

    forecasts: pd.DataFrame
    origins: pd.DataFrame

    @staticmethod
    def of(found: Sequence[Scored]) -> "WalkForward":
        forecasts = pd.DataFrame([row for one in found for row in one.rows], columns=_KEYS + _FIGURES)
        origins = pd.DataFrame(found, columns=Scored._fields).drop(columns="rows").set_index("origin")
        return WalkForward(forecasts.astype(dict.fromkeys(_FIGURES, float)), origins)

    @property
    def failures(self) -> pd.Series:
        """The error of each origin that has one."""
        return self.origins["error"].dropna()

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each series, fact and forecaster, over the ``n`` forecasts that the model made.

        ``crps`` is a mean error, so lower is better, and ``coverage`` should be 0.8. A rival's ``gain`` is its CRPS
        less the model's, so it is positive where the model wins. Each has a standard error that allows for
        overlapping forecasts, which is NaN if there are too few origins. ``failed`` counts the model's other forecasts.
        """
        return self._scores(["series", "fact"])

    def scores_by(self, column: str) -> pd.DataFrame:
        """``scores`` for each value of 'ahead', 'origin' or 'period'."""
        check_choice("column", column, ("ahead", "origin", "period"))
        return self._scores(["series", "fact", column])

    def _scores(self, keys: list[str]) -> pd.DataFrame:
        rows = []
        for key, group in self.forecasts.groupby(keys, sort=False):
            group = group.set_index(["origin", "period"])
            model = group.loc[group["forecaster"] == MODEL, "crps"]
            for forecaster, own in group.groupby("forecaster", sort=False):
                own = own[model.reindex(own.index).notna()]
                figures = {"n": len(own), "failed": int(model.isna().sum())}
                if len(own):
                    gain = (own["crps"] - model.reindex(own.index)) * (math.nan if forecaster == MODEL else 1)
                    figures |= self._means({"crps": own["crps"], "coverage": own["covered"], "gain": gain})
                rows.append(dict(zip(keys, key, strict=True)) | {"forecaster": forecaster} | figures)
        return pd.DataFrame(rows, columns=[*keys, "forecaster", *_SCORES]).set_index([*keys, "forecaster"])

    def _means(self, columns: dict[str, pd.Series]) -> dict[str, Any]:
        index = columns["crps"].index
        dates = self.origins.index
        numbers = dates.get_indexer(index.get_level_values("origin"))
        ends = pd.DatetimeIndex([pd.Period(period).end_time.date() for period in index.get_level_values("period")])
        span = int((dates.searchsorted(ends, "right") - numbers).max())
        found = {}
        for name, values in columns.items():
            found[name] = values.mean()
            found[f"{name}_stderr"] = overlapping_stderr(values.to_numpy(), numbers, span)
        # A range that always or never held shows no scatter, but is known no better than a right one would be.
        least = math.sqrt(_COVERAGE * (1 - _COVERAGE) / len(index))
        found["coverage_stderr"] = np.maximum(found["coverage_stderr"], least)
        return found

    def summary(self) -> dict[str, Any]:
        """The scores, the origins and the forecasts, as plain data that JSON can hold."""
        tables = {
            "scores": self.scores.reset_index(),
            "origins": self.origins.reset_index(),
            "forecasts": self.forecasts,
        }
        return {name: _records(table) for name, table in tables.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tables to an .xlsx file, a sheet each, or to a .csv file."""
        origins = self.origins.assign(quoted=self.origins["quoted"].map(", ".join))
        origins["notes"] = origins["notes"].map(" ".join)
        tables = {"scores": self.scores, "scores by horizon": self.scores_by("ahead"), "origins": origins}
        write_table({name: table.reset_index() for name, table in tables.items()} | {"forecasts": self.forecasts}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the model's ranges for each fact, with the outcomes on them. ``path`` saves it."""
        from torchfgmc.evaluation.plots import plot_ranges  # loads Matplotlib

        return plot_ranges(self.forecasts[self.forecasts["forecaster"] == MODEL], self.failures.index, path)

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        dates = self.origins.index
        n_quoted = int(self.origins["quoted"].map(bool).sum())
        yield (
            f"Origins: {len(dates)} from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, {n_quoted} with quotes, "
            f"{len(self.failures)} failed"
        )
        scores = self.scores.query("n > 0")
        if len(scores):
            yield from ("", _printed(scores), "")
            yield "A lower CRPS is better. P90 to P10 should cover 80%. The model wins where its gain is above 0."
            if scores["crps_stderr"].notna().any():
                yield "After +- is one standard error, which allows for overlapping forecasts."
            if scores["crps_stderr"].isna().any():
                yield "Where there is no +-, the origins are too few to tell skill from luck."
        if (self.forecasts["fact"] == "hindsight_value").any():
            yield "A hindsight_value knows all its period's prices, simulated or real, so it bounds what is earned."
        for date, error in self.failures.items():
            yield f"{date:%Y-%m-%d} failed, so the scores leave out what may be a hard case: {error}"
        notes = [f"{date:%Y-%m-%d}: {note}" for date, own in self.origins["notes"].items() for note in own]
        yield from notes[:_MOST_NOTES]
        if len(notes) > _MOST_NOTES:
            yield f"... and {len(notes) - _MOST_NOTES} more notes, in the table of origins."


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    if "origin" in table:
        table = table.assign(origin=[f"{date:%Y-%m-%d}" for date in table["origin"]])
    return json.loads(table.to_json(orient="records", double_precision=15))


def _printed(scores: pd.DataFrame) -> str:
    def cells(name: str, write: Any) -> list[str]:
        pairs = zip(scores[name], scores[f"{name}_stderr"], strict=True)
        return [
            " +- ".join(write(x, digits) for x, digits in [(mean, 3), (error, 2)] if not math.isnan(x))
            for mean, error in pairs
        ]

    columns = {
        "n": scores["n"].tolist(),
        "CRPS": cells("crps", money),
        "covered": cells("coverage", lambda share, _: f"{share:.0%}"),
        "model's gain": cells("gain", money),
    }
    text = pd.DataFrame(columns, scores.index).to_string(index_names=False)
    return "\n".join(line.rstrip() for line in text.splitlines())
