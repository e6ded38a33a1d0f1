"""The fit of the stack form, and of tables in which prices, volumes and fuels move together.

1. The level is a running median, over 85 days, of each week's highest mean of a day's third to eighth dearest hours.
2. The map takes normal scores to the history's quantiles of the price over its level.
3. The season of the score has two harmonics of the year, Saturdays and Sundays for each hour. Given 18 months it has a
   trend, which goes on for a year, and is shrunk much more for the day's mean than for its shape.
4. The weather factors are the principal components of the rest. Those with heavy tails are OU-NTS factors.
5. Slow factors, from priors, make the level, the shape and the capacities uncertain.

Days over two years old count half as much with each further year.
"""
