"""A history beside paths of the model that is fitted to it, as in the README."""

from matplotlib import dates
from matplotlib.figure import Figure

import torchfgmc as fg

prices = fg.sample_prices("hour")
replicas = fg.calibrate(prices, "auto", form="stack").replicas(2, seed=0)
shown = slice(-24 * 28, None)

figure = Figure(figsize=(11, 2.4), layout="constrained")
panels = figure.subplots(1, 3, sharex=True, sharey=True)
series = {"The sample history": prices.to_numpy(), "A path of the model": replicas[0], "Another": replicas[1]}
for axes, colour, (title, values) in zip(panels, ["black", "C0", "C0"], series.items(), strict=True):
    axes.plot(prices.index[shown].tz_localize(None), values[shown], color=colour, linewidth=0.7)
    axes.set_title(title)
    axes.xaxis.set(major_locator=dates.WeekdayLocator(dates.MO), major_formatter=dates.DateFormatter("%d %b"))
panels[0].set_ylabel("price a MWh")
figure.savefig("replicas.png", dpi=90)
print("Wrote replicas.png.")
