"""The model of power that is auctioned a day at a time."""

from torchfgmc.market.spot_model import SpotModel


class DayAheadModel(SpotModel):
    """A ``SpotModel`` whose factors step once a day, at the auction that sets all of a local day's prices.

    The price at time T of day d is the curve, moved by w_1(T) X_1(d) + w_2(T) X_2(d) + ... Loadings by the hour give
    each factor a shape within the day. Each day is a step of 1/365 years, also when the clocks change. A day's prices
    are all known from its start, so the rest of today is certain. The arguments are those of ``SpotModel``.

    Args:
        process: One factor, or a list.
        forward_curve: The mean price of each hour.
        rate: The interest rate, or a ``RateCurve``.
        form: 'log', or 'additive' for prices that may be negative.
        x0: Each factor's value today.
        valuation_date: Today.
        loadings: A number or a ``Profile`` for each factor.
        correlation: Between the Gaussian factors.
        calendar: The market's time zone, which decides where its days begin.
        clock: It is 'day'.
        unit: Of its prices, such as 'EUR/MWh'.
        stack: The terms of ``form='stack'``.

    >>> import torchfgmc as fg
    >>> evening = fg.Profile.by_hour([0.0] * 17 + [1.0] * 4 + [0.0] * 3)
    >>> factors = [fg.GaussianOU(b=100, sigma=300), fg.OUNTS(b=200, alpha=0.5, kappa=0.01, sigma=500)]
    >>> model = fg.DayAheadModel(factors, 80.0, form="additive", valuation_date="2027-01-01", loadings=[1.0, evening])
    >>> night, noon, dusk = model.simulate(["2027-01-05 03:00", "2027-01-05 12:00", "2027-01-05 18:00"], 1, seed=0)[0]
    >>> bool(night == noon), bool(noon == dusk)
    (True, False)
    """

    default_clock = "day"
