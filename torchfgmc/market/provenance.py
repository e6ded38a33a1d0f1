"""A factor from a fit or a model file remembers its setting, since its parameters mean something else in another."""

import warnings
from collections.abc import Sequence
from typing import Any

from torchfgmc._common.checks import check_choice
from torchfgmc.market.links import MODEL_LINKS, Form
from torchfgmc.market.series import Clock
from torchfgmc.processes import Factor


class _Unstated(str):
    """A default that can be told from the same word, given on purpose."""


DEFAULT_FORM: Any = _Unstated("log")


def remember_setting(model: Any) -> None:
    for part in getattr(model, "models", {None: model}).values():
        # A stack's level may share its factors with a fuel, and is a log price to them.
        for series in sorted(getattr(part, "series", ()), key=lambda series: series.stack is None):
            for factor in (factor for i, factor in enumerate(part.factors) if series.moves_with(i)):
                factor.fitted_form = series.link.name
                vars(factor).update(fitted_clock=series.clock, had_regimes=part.levels is not None)


def form_for(factors: Sequence[Factor], form: Form) -> Form:
    """Of a series that moves with those factors."""
    fitted: set[Any] = {factor.fitted_form for factor in factors} - {None}
    if form is DEFAULT_FORM and len(fitted) == 1:
        return fitted.pop()
    check_choice("form", form, MODEL_LINKS)
    if others := fitted - {form}:
        _warn(
            f"A factor was fitted in the {others.pop()} form, but this model has form={form!r}, in which its "
            "parameters mean something else. For a fitted model on another curve, use model.with_curve(curve)."
        )
    return MODEL_LINKS[form].name


def clock_for(factors: Sequence[Factor]) -> Clock | None:
    return "day" if any(getattr(factor, "fitted_clock", None) == "day" for factor in factors) else None


def warn_of_lost_regimes(factors: Sequence[Factor]) -> None:
    if any(getattr(factor, "had_regimes", False) for factor in factors):
        _warn(
            "A factor was fitted under regimes, but this model has none, so its prices are calmer than the fitted "
            "ones. To join fitted models, use JointModel. For one on another curve, use model.mark(date, quotes)."
        )


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=6)
