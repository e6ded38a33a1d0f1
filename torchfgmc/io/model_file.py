"""Model files: versioned YAML that a person can read."""

import warnings
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import yaml

from torchfgmc._common.files import atomic_path
from torchfgmc._common.parameters import Parameterized
from torchfgmc.calendars import Calendar, Profile, Schedule
from torchfgmc.io.spec import from_spec, to_spec
from torchfgmc.io.yaml_text import read_yaml
from torchfgmc.market.curves import ForwardCurve
from torchfgmc.market.curves.shapes import ShapeSource
from torchfgmc.market.model import MarketModel
from torchfgmc.market.provenance import remember_setting
from torchfgmc.market.stack import Stack

_FORMAT = "torchfgmc-model"
_VERSION = 1
MODEL_PARTS = (Parameterized, Calendar, Schedule, Stack)


def save_model(model: MarketModel, path: str | Path, notes: dict[str, Any] | None = None) -> None:
    """Write a model, with any ``notes`` for its reader. Configs take the file's path in place of a model.

    Args:
        model: Any market model.
        path: The YAML file, which is written whole or not at all.
        notes: Plain data, such as where the model came from.

    >>> import tempfile, torchfgmc as fg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fg.save_model(fg.SpotModel(fg.GaussianOU(b=4, sigma=1), 30.0), f"{folder}/model.yaml")
    ...     fg.load_model(f"{folder}/model.yaml").process
    GaussianOU(b=4, sigma=1)
    """
    if not isinstance(model, MarketModel):
        raise ValueError(f"model must be a market model, but got {model!r}. Wrap a process as SpotModel(process).")
    content: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    is_historical = [curve.is_historical for curve in model.curves]
    if any(is_historical):
        content["curve_is_historical"] = all(is_historical) or list(compress(model.commodities, is_historical))
    if any(pasts := [_past_of(one.curve, one.link.floor < 0) for one in getattr(model, "series", ())]):
        content["curve_pasts"] = pasts
    if notes:
        content["notes"] = to_spec(notes)
    text = yaml.safe_dump(content | {"model": to_spec(model)}, sort_keys=False, default_flow_style=None, width=110)
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _past_of(curve: ForwardCurve, may_be_negative: bool) -> dict[str, Any]:
    """What a later mark needs to know of a curve, and its arguments do not say."""
    past: dict[str, Any] = {}
    if curve.given_by == ("fit" if curve.is_quoted else "mark"):
        past["given_by"] = curve.given_by
    if curve.set_aside is not None and not curve.is_historical:
        with suppress(ValueError), warnings.catch_warnings():  # not every curve has a shape
            warnings.simplefilter("ignore")
            past["shape"] = to_spec(curve.set_aside.shape(curve.prices.mean().item() if may_be_negative else None))
    return past


def load_model(path: str | Path) -> MarketModel:
    """Read a file that ``save_model`` or ``torchfgmc calibrate`` wrote. It runs no code from the file.

    Args:
        path: A YAML file of at most 20 MB. Only a model and its parts are built from it.

    >>> import tempfile, torchfgmc as fg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fg.save_model(fg.SpotModel(fg.GaussianOU(b=4, sigma=1), 30.0, form="additive"), f"{folder}/model.yaml")
    ...     fg.load_model(f"{folder}/model.yaml").form
    'additive'
    """
    return model_of(read_yaml(path), path)


def model_of(content: dict[str, Any], path: str | Path) -> MarketModel:
    """From what a model file holds."""
    if content.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a model file: it lacks the line 'format: {_FORMAT}'.")
    if content.get("version") != _VERSION:
        raise ValueError(f"{path} has version {content.get('version')}, but this release reads {_VERSION}. Upgrade it.")
    model = from_spec(content.get("model"), MODEL_PARTS)
    if not isinstance(model, MarketModel):
        raise ValueError(f"{path} has no market model under the key 'model'.")
    remember_setting(model)
    # The first release marked a fit to history only by its notes.
    notes = content.get("notes")
    historical = content.get("curve_is_historical") or (isinstance(notes, dict) and "ks_statistic" in notes)
    for name, curve in zip(model.commodities or [None], model.curves, strict=True):
        if name in historical if isinstance(historical, list) else historical:
            curve.is_historical = not curve.is_quoted
    pasts = content.get("curve_pasts") or []
    if not isinstance(pasts, list) or not all(isinstance(past, dict) for past in pasts):
        raise ValueError(f"The curve_pasts of {path} must be a list of mappings. Delete that key.")
    for curve, past in zip(model.curves, pasts, strict=False):
        curve.given_by = past.get("given_by")
        if isinstance(shape := from_spec(past.get("shape"), (Profile,)), Profile):
            curve.set_aside = ShapeSource(shape)
    return model
