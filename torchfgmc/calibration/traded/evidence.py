"""How well a model meets the futures and the options that it was fitted to."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calibration.options.result import OptionFit, draw_quotes, wrong_expiries
from torchfgmc.calibration.result import plain

_VOLATILITY_TOLERANCE = 0.25  # relative
_CORRELATION_TOLERANCE = 0.1
_SHOWN = ("M1", "M2", "M3", "M6", "M12", "M24", "Q1", "Q2", "Q3", "Q4", "S1", "S2", "Y1", "Y2")


class Evidence(NamedTuple):
    nearbys: pd.DataFrame | None = None  # as a ``FuturesFit`` has them
    options: OptionFit | None = None

    def figures(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self.nearbys is not None:
            found["futures"] = plain(self.nearbys)
        if self.options is not None:
            summary = self.options.summary()
            found["options"] = {name: summary[name] for name in ("n_quotes", "rmse", "largest_error")}
        return found

    def lines(self) -> list[str]:
        lines = []
        if self.nearbys is not None:
            names = self.nearbys.index
            shown = self.nearbys[names.str.split().str[-1].isin(_SHOWN) | (names == names[-1])]
            lines += ["", "Each nearby future's volatility a year, and its correlation with the first:"]
            lines.append(shown.to_string(float_format="{:.3f}".format))
        if self.options is not None:
            errors = 100 * self.options.errors
            lines += [
                "",
                f"{len(errors):,} options: RMSE {100 * self.options.rmse:.2f} volatility points, and at most "
                f"{errors.abs().max():.1f}",
            ]
        return lines + [f"Miss: {miss}" for miss in self.misses()]

    def misses(self) -> list[str]:
        found = []
        if (table := self.nearbys) is not None:
            errors = {
                "volatility": (table["model_volatility"] / table["volatility"] - 1).abs() / _VOLATILITY_TOLERANCE,
                "correlation": (table["model_correlation"] - table["correlation"]).abs() / _CORRELATION_TOLERANCE,
            }
            for fact, error in errors.items():
                if error.max() > 1:
                    worst = table.loc[error.idxmax()]
                    found.append(
                        f"The {fact} of {(error > 1).sum()} of {len(table)} nearbys is off. That of {worst.name} "
                        f"is {worst['model_' + fact]:.2f} in the model, but {worst[fact]:.2f} in the history. Do not "
                        "hedge with those contracts on this."
                    )
        return found + ([] if self.options is None else wrong_expiries(self.options.quotes))

    def plot(self, figure: Any) -> None:
        widths = [2, 2] * (self.nearbys is not None) + [4, 2] * (self.options is not None)
        panels = list(figure.subplots(1, len(widths), width_ratios=widths))
        if (table := self.nearbys) is not None:
            titles = {"volatility": "Futures' volatility", "correlation": "Correlation with the first"}
            for fact, title in titles.items():
                axes = panels.pop(0)
                axes.plot(table.index, table[fact], "D", ms=4, color="0.2", label="history")
                axes.plot(table.index, table[f"model_{fact}"], label="model")
                axes.set(title=title, xticks=np.arange(0, len(table), -(-len(table) // 6)))
                axes.legend(fontsize="small")
        if self.options is not None:
            draw_quotes(self.options.quotes, *panels)
