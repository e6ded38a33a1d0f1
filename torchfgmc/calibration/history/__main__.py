"""Remake the simulated sample history."""

from torchfgmc._common.files import atomic_path
from torchfgmc.calibration.history.sample import SAMPLE_FILE, simulate_sample

if __name__ == "__main__":
    with atomic_path(SAMPLE_FILE) as scratch:
        simulate_sample().to_csv(scratch, float_format="%.2f", lineterminator="\n")
