"""Fitting a season and one OU factor to a history.

Each move has the exact transition law over the calendar time that passed. Prices repeat and these densities can be
unbounded, so a price counts by the probability of its tick's interval, and AIC and BIC compare across forms. The search
is local, and starts from an autoregression's cumulants. Alphas stay at or above 0, since an atom makes the likelihood
jump. Heavy tails make the likelihood's season follow the typical move and not the mean price, so the curves use the
Gaussian fit's. Standard errors are from the outer product of scores, or for the Gaussian White's sandwich, and neither
allows for autocorrelated residuals.
"""
