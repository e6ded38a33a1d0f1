"""Fitting a slow level, spikes and regimes to daily prices.

A filter tracks the regime and the fast factor from price to price, and gives the likelihood. It takes each innovation
as a mixture of normals with the same four cumulants. The fit starts with a Gaussian level and OU-NTS spikes. It keeps
regimes and a heavy-tailed level if BIC improves, and a seasonal activity if AIC does. The season of the mean is by
least squares, shrunk towards 0. There is no trend unless it is asked for, since the slow factor stands for it.

Among the parameters, ``variance`` is the driver's in the middle regime, and ``regime_ratio`` is how many times as
active each regime is as the one before. ``season_cos`` and ``season_sin`` are the yearly wave in the log of the
activity, and ``weekend`` is a day off's activity over a weekday's. ``wilder`` and ``calmer`` are the daily chances of a
step up or down, and ``pull`` is how much sooner the chain turns back from its ends.
"""
