"""A gas plant as a strip of daily spark spreads on quoted curves: its value, deltas and tail risk."""

import torchfgmc as fg

TODAY = "2026-12-15"
market = fg.MultiCommodityModel(
    factors=[
        fg.GaussianOU(b=8, sigma=0.9),
        fg.OUTS(b=80, alpha_p=-1, alpha_n=-1, beta_p=4, beta_n=4, c_p=60, c_n=0),
        fg.GaussianOU(b=2, sigma=0.5),
    ],
    forward_curves={
        "power": fg.QuotedCurve({"Jan-27": 101.0, "Feb-27": 97.0}, TODAY),
        "gas": fg.QuotedCurve({"Jan-27": 41.0, "Feb-27": 40.0}, TODAY),
    },
    loadings=[[1, 1, 0], [0, 0, 1]],
    correlation=0.6,
    rate=0.03,
)
plant = fg.SparkSpread(
    strike=15.0, maturity=fg.Schedule(start="2027-01-01", end="2027-02-28", every="day"), heat_rate=2
)

greeks = fg.greeks(plant, market, fg.MonteCarlo(n_paths=2**14, seed=0))
print(f"value {greeks.value.value:.1f} +- {greeks.value.stderr:.1f}")
for bucket, delta, error in zip(greeks.buckets, greeks.delta.value, greeks.delta.stderr, strict=True):
    print(f"delta in {bucket}: {delta:.2f} +- {error:.2f}")
print(f"99% expected shortfall {fg.risk(plant, market, n_paths=10**5, seed=0).expected_shortfall.value:.1f}")
