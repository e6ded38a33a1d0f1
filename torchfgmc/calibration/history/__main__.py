"""Remake the simulated sample histories."""

from torchfgmc._common.files import atomic_path
from torchfgmc.calibration.history.sample import (
    HOURLY_SAMPLE_FILE,
    SAMPLE_FILE,
    simulate_hourly_sample,
    simulate_sample,
)

if __name__ == "__main__":
    for path, prices in (SAMPLE_FILE, simulate_sample()), (HOURLY_SAMPLE_FILE, simulate_hourly_sample()):
        with atomic_path(path) as scratch:
            prices.to_csv(scratch, float_format="%.2f", lineterminator="\n")
