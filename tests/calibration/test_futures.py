import json

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.cli import main

DATES = pd.bdate_range("2019-01-02", "2024-12-31")
MONTHS = pd.period_range("2019-02", "2026-02", freq="M")
LAST_TRADES = MONTHS.start_time - pd.offsets.BDay(3)
LOADINGS = np.exp(0.3 * np.cos(2 * np.pi * np.arange(12) / 12))


@pytest.fixture(scope="module")
def by_contract():
    curve = fg.QuotedCurve({str(month): 30 * LOADINGS[month.month - 1] for month in MONTHS}, "2019-01-01")
    loadings = [1.0, fg.Profile.by_month(LOADINGS.tolist())]
    model = fg.SpotModel([fg.GaussianOU(0.1, 0.2), fg.GaussianOU(2.0, 0.6)], curve, loadings=loadings, correlation=0.3)
    paths = model.simulate_market(DATES, 1, seed=0, instruments=[fg.Future(str(month)) for month in MONTHS])
    is_live = DATES.to_numpy()[:, None] <= LAST_TRADES.to_numpy()
    return pd.DataFrame(paths.forwards[0].numpy(), DATES, MONTHS.strftime("%Y-%m")).where(
        is_live & (is_live.cumsum(1) <= 12)
    )


@pytest.fixture(scope="module")
def by_nearby(by_contract):
    values = by_contract.to_numpy()
    return pd.DataFrame(values[np.isfinite(values)].reshape(-1, 12), DATES, [f"NG{i:02}" for i in range(1, 13)])


def test_recovers_its_parameters_despite_missing_quotes(by_contract):
    fit = fg.calibrate_to_futures(by_contract.mask(np.random.default_rng(0).random(by_contract.shape) < 0.05), 2)
    truth = {"factor0.b": 0.1, "factor0.sigma": 0.2, "factor1.b": 2.0, "factor1.sigma": 0.6, "correlation01": 0.3}
    truth |= {"activity.cos": 0.0, "loading.Jan": LOADINGS[0], "loading.Jul": LOADINGS[6]}
    table = fit.parameters.loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3.5 * table["stderr"]).all(), table
    assert table["stderr"].max() < 0.3 and not fit.misses


def test_the_model_has_the_volatility_that_the_fit_reports(by_contract):
    fit = fg.calibrate_to_futures(by_contract, seasonal=False)
    assert fit.model.forward_curve.average("Jun-25").item() == pytest.approx(by_contract["2025-06"].iloc[-1])
    moves = (
        fit.model.simulate_market([0.0, 1 / 365], 50_000, seed=0, instruments=[fg.Future("Jun-25")])
        .forwards.log()
        .diff(dim=1)
    )
    assert moves.std() * 365**0.5 == pytest.approx(fit.nearbys["model_volatility"]["M5":"M6"].mean(), rel=0.04)


def test_one_factor_is_told_that_it_misses_the_correlation(by_contract):
    assert "Do not value storage or spreads" in str(fg.calibrate_to_futures(by_contract, 1))


@pytest.mark.parametrize("expiries", ["found", "listed", "file"])
def test_rolls_are_taken_out(by_contract, by_nearby, expiries, tmp_path):
    by_nearby.to_csv(tmp_path / "nearby.csv", index_label="date")
    pd.DataFrame({"Contract": MONTHS.strftime("%b-%y"), "Last trade": LAST_TRADES}).to_csv(
        tmp_path / "e.csv", index=False
    )
    given = {"found": None, "listed": LAST_TRADES, "file": tmp_path / "e.csv"}[expiries]
    found = fg.read_settlements(tmp_path / "nearby.csv", expiries=given)
    pd.testing.assert_frame_equal(
        found, by_contract.dropna(axis=1, how="all"), check_freq=False, check_index_type=False
    )


def test_wrong_expiries_are_noticed(by_nearby):
    assert "Check expiries" in fg.calibrate_to_futures(by_nearby, 1, expiries=LAST_TRADES - pd.offsets.BDay(5)).notes[0]


def test_the_command_reads_a_row_for_each_quote(by_contract, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = by_contract["2024":].round(3).stack().dropna().rename_axis(["Trade date", "Contract"]).rename("Settlement")
    rows.to_csv("long.csv", sep=";", decimal=",")
    assert main(["calibrate-futures", "long.csv", "--factors", "2", "--json"]) == 0
    expected = fg.calibrate_to_futures(by_contract["2024":].round(3), 2).parameters["estimate"]["factor1.b"]
    assert json.loads(capsys.readouterr().out)["parameters"]["factor1.b"]["estimate"] == pytest.approx(expected)
    assert fg.load_model("long.model.yaml").valuation_date == "2024-12-31" and (tmp_path / "long.model.png").exists()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.reset_index(), {}, "trade dates as its index"),
        (lambda table: table.assign(volume=1.0), {}, "'volume'"),
        (lambda table: table - 25, {}, "form='additive'"),
        (lambda table: table[:20], {}, "longer history"),
        (lambda table: pd.concat([table, table[:1] + 1]), {}, "two rows"),
        (lambda table: table, {"factors": [fg.TSOU]}, "factors must be"),
    ],
)
def test_bad_input(by_contract, change, options, message):
    with pytest.raises(ValueError, match=message):
        fg.calibrate_to_futures(change(by_contract), **options)
