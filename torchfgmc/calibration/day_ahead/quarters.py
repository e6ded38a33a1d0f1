"""Quarter-hours from hours: a price leans towards the next hour's and the last's, and has a saw tooth of its own."""

from typing import NamedTuple

import numpy as np

from torchfgmc.calibration.day_ahead.days import HOURS, QUARTERS, DayTable


class Ramps(NamedTuple):
    """An hour's four prices always average to its own."""

    matrix: np.ndarray  # [hours, quarter-hours]
    teeth: np.ndarray  # [quarter-hours]

    def __call__(self, hours: np.ndarray) -> np.ndarray:
        return hours @ self.matrix + self.teeth


def fit_ramps(table: DayTable) -> tuple[Ramps, np.ndarray]:
    """By least squares for each hour, and what that leaves of the table."""
    by_hour = table.values.reshape(-1, HOURS, 4)
    hours, each = by_hour.mean(2), np.eye(HOURS)
    matrix = each[:, :, None].repeat(4, 2)
    teeth = np.zeros((HOURS, 4))
    for hour in range(HOURS):
        rises = np.column_stack([each[other] - each[hour] for other in (hour - 1, hour + 1) if 0 <= other < HOURS])
        regressors = np.column_stack([np.ones(len(hours)), hours @ rises])
        found = np.linalg.lstsq(regressors, by_hour[:, hour] - hours[:, hour, None], rcond=None)[0]
        teeth[hour] = found[0]
        matrix[:, hour] += rises @ found[1:]
    ramps = Ramps(matrix.reshape(HOURS, QUARTERS), teeth.flatten())
    return ramps, table.values - ramps(hours)
