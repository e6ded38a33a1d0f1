"""From a fit to spot prices to one that also meets futures and options."""

from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.traded.quotes import Traded


def with_quotes(spot: Estimated, data: Observations, traded: Traded) -> Estimated:
    if traded.settlements is None and traded.options is None:
        return spot
    raise ValueError(f"A fit of {spot.estimate.family} takes no futures or options. Leave them out.")
