"""The paper's processes, and the figures that it publishes for them.

From Baviera and Manzoni, "Fast and General Simulation of Lévy-driven Ornstein-Uhlenbeck processes for Energy
Derivatives". Its times are for MATLAB on an Apple M1.
"""

import torchfgmc as fg

# Family and alpha: the sampled second cumulant times 1000, the Europeans' RMSE in bp, the at-the-money Asian in %,
# and the seconds for 10^7 draws.
PUBLISHED = {
    ("OU-TS", 1.6): (1914.3, 1.65, 184.5, 0.87),
    ("OU-TS", 1.2): (640.65, 2.09, 50.42, 0.88),
    ("OU-TS", 0.8): (323.54, 1.52, 28.44, 0.89),
    ("OU-TS", 0.4): (202.51, 1.08, 20.00, 0.89),
    ("OU-TS", -1): (100.32, 1.32, 10.84, 0.59),
    ("OU-TS", -2): (105.76, 1.48, 12.02, 0.58),
    ("TS-OU", 1.6): (382.85, 1.87, 26.17, 0.25),
    ("TS-OU", 1.2): (128.12, 0.97, 10.46, 0.27),
    ("TS-OU", 0.8): (64.695, 0.45, 10.44, 0.29),
    ("TS-OU", 0.4): (40.480, 0.35, 5.46, 0.31),
    ("OU-NTS", 0.8): (32.790, 0.66, 6.17, 0.74),
    ("OU-NTS", 0.6): (32.790, 0.66, 6.18, 0.72),
    ("OU-NTS", 0.4): (32.791, 0.66, 6.17, 0.73),
    ("OU-NTS", 0.2): (32.791, 0.66, 6.17, 0.75),
    ("OU-NTS", -1): (32.790, 0.42, 6.16, 0.69),
    ("OU-NTS", -2): (32.790, 0.46, 6.15, 0.70),
    ("NTS-OU", 0.8): (14.176, 0.42, 3.74, 0.39),
    ("NTS-OU", 0.6): (14.177, 0.41, 3.66, 0.39),
    ("NTS-OU", 0.4): (14.178, 0.40, 3.61, 0.35),
    ("NTS-OU", 0.2): (14.178, 0.38, 3.61, 0.33),
}
# With theta = 0.1: the sampled fourth cumulant times 1000.
PUBLISHED_SKEWED = {
    **dict(
        zip([key for key in PUBLISHED if key[0] == "OU-NTS"], [1.570, 1.237, 1.135, 1.086, 1.001, 0.986], strict=True)
    ),
    **dict(zip([key for key in PUBLISHED if key[0] == "NTS-OU"], [1.369, 1.072, 0.983, 0.940], strict=True)),
}
ONE_OF_EACH = [("OU-TS", 0.8), ("TS-OU", 0.4), ("OU-NTS", 0.4), ("NTS-OU", 0.2)]


def tempered_stable(alpha):
    return {
        "b": 0.1,
        "alpha_p": alpha,
        "alpha_n": alpha,
        "beta_p": 2.5,
        "beta_n": 3.5,
        "c_p": 0.5,
        "c_n": 1,
        "gamma_c": 0,
    }


def process(family, alpha, theta=0.0):
    kind = getattr(fg, family.replace("-", ""))
    return kind(0.2162, alpha, 0.256, 0.201, theta) if "NTS" in family else kind(**tempered_stable(alpha))
