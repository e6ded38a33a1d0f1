"""Fitting a daily auction to prices by the hour or the quarter-hour.

1. The season is by least squares for each hour, and so is the usual size of a departure from it. Least squares takes
   one summer's crisis for a season, so a large season is fitted again with a prior, allowing for the slow level.
2. A slow Gaussian factor is fitted to the daily means, with a prior on its volatility.
3. Spikes and dips are what exceeds three times the usual size. Each is a factor that jumps one way.
4. Nine shapes are the principal components of the rest, each an OU-NTS factor. Quarter-hours add four.
5. A few sizes are fitted so that simulated histories have the real spread, moves and negative share. Real factors are
   wild on the same days, and independent ones would otherwise make the usual day too rough.
"""
