"""What the second release must keep: its interface, its stored models, and their seeded results.

Run as a module, from ``tests``, on that release's code, this file records them.
"""

import json
from pathlib import Path

import torchfgmc as fg

from release.released_cases import BASE, GAS, SPIKES, TODAY, estimate, json_keys, plain, signatures

RECORD = Path(__file__).with_name("second_release.json")
STORED = Path(__file__).parents[1] / "data" / "second_release"
BERLIN = fg.Calendar("Europe/Berlin", holidays="DE")
MODELS = ["spot", "multi_commodity", "regime", "day_ahead", "fitted_daily", "fitted_day_ahead", "marked_day_ahead"]
# Years from each model's own date: today, two hours of one day, and later days.
TIMES = [0.0, 0.01, 0.0104, 0.02, 0.06]


def written_models():
    winter = fg.Profile.by_month([1.5, 1.3, 1.0, 0.8, 0.7, 0.7, 0.7, 0.7, 0.8, 1.0, 1.2, 1.4])
    evening = fg.Profile.by_hour([0.1] * 17 + [1.0] * 4 + [0.1] * 3)
    base = {"Dec-26": 95.0, "Jan-27": 100.0, "Q1-27": 90.0}
    shaped = fg.ShapedCurve(
        base, TODAY, peak={"Jan-27": 120.0}, shape=fg.Profile.by_hour([0.8] * 8 + [1.1] * 16), calendar=BERLIN
    )
    rates = fg.RateCurve(["2027-01-15", "2028-01-15"], [0.02, 0.04])
    curves = {"power": base, "gas": {"Dec-26": 31.0, "Q1-27": 30.0}}
    chain = [[0.95, 0.05], [0.2, 0.8]]
    return {
        "spot": fg.SpotModel([BASE, fg.SeasonalOU(SPIKES, winter)], shaped, rates, x0=[0.1, 0.0], loadings=[winter, 1]),
        "multi_commodity": fg.MultiCommodityModel(
            [BASE, SPIKES, fg.GaussianOU(1, 0.4)],
            curves,
            [[1, evening, 0], [0, 0.2, winter]],
            0.6,
            0.03,
            "log",
            0.0,
            TODAY,
        ),
        "regime": fg.RegimeModel(
            [BASE, GAS], curves["gas"], 0.02, valuation_date=TODAY, levels=[[1, 2], [1, 6]], transitions=chain
        ),
        "day_ahead": fg.DayAheadModel(
            [fg.GaussianOU(100, 300), fg.OUNTS(200, 0.5, 0.01, 500)],
            shaped,
            form="additive",
            x0=[2.0, -3.0],
            loadings=[1.0, evening],
        ),
    }


def fitted_models():
    hourly = fg.calibrate(fg.sample_prices("hour"), [fg.GaussianOU, fg.OUNTS], horizon=1.02).model
    marked = hourly.with_curve({"Jan-26": 95.0, "Feb-26": 90.0}, keep_shape=True)
    daily = fg.calibrate(fg.sample_prices(), "auto", horizon=0.25).model
    return {"fitted_daily": daily, "fitted_day_ahead": hourly, "marked_day_ahead": marked}


def results_of(name):
    """Of the stored model, so that no optimiser's stopping point is in them."""
    model = fg.load_model(STORED / f"{name}.yaml")
    commodity = model.commodities[-1] if model.commodities else None
    spot = fg.Spot(commodity)
    future = fg.Future(0.05, 0.08, commodity)
    strike = round(model.forward(0.0, 0.06, commodity=commodity).item())
    asian = fg.Asian(strike, TIMES[1:], underlying=spot)
    engine = fg.MonteCarlo(1000, seed=0)
    greeks = fg.greeks(fg.European(strike, 0.04, underlying=future), model, engine)
    return [
        type(model).__name__,
        list(model.named_parameters()),
        model.simulate(TIMES, 2, seed=1),
        model.simulate_market(TIMES, 2, seed=2, instruments=[future, fg.Forward(0.06, commodity)]),
        estimate(fg.price(asian, model, engine)),
        greeks.delta.value.sum(),
        list(greeks.sensitivities),
    ]


def assets():
    power = fg.load_model(STORED / "marked_day_ahead.yaml")
    battery = fg.Battery(fg.Schedule.of("Wk03-2026"), power=1, energy=2, charge_efficiency=0.95, cycles_per_day=1)
    swing = fg.Swing(30.0, fg.Schedule(start="2027-01-01", end="2027-01-10", every="day"), max_rights=4)
    regression = fg.LeastSquaresMonteCarlo(2000, seed=0, n_fit_paths=1000)
    results = [
        fg.price(battery, power, fg.DayAheadMonteCarlo(50, seed=0)),
        fg.price(swing, fg.load_model(STORED / "regime.yaml"), regression),
    ]
    return [[one.value, one.intrinsic, one.delta.sum()] for one in results]


if __name__ == "__main__":
    for name, model in (written_models() | fitted_models()).items():
        fg.save_model(model, STORED / f"{name}.yaml")
    record = {name: plain(results_of(name)) for name in MODELS} | {"assets": plain(assets()), "json_keys": json_keys()}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (record | signatures()).items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
