"""The streams that the library draws from. Under one seed, paths are independent if their streams differ."""

from enum import IntEnum


class Stream(IntEnum):
    """These numbers are part of every seeded result, so they never change."""

    DEFAULT = 0  # simulate, price and risk
    TRAIN = 1
    VAL = 2
    TEST = 3
    FITTING = 4  # least squares' regressions, and a hedger's scaling and baselines
    PILOT = 2**32 - 1  # Monte Carlo's ramps and bump sizes
