"""What a model says of the moves of futures, in the terms of the fit to them."""

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.calendar import month_of
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.futures.structure import CurveParts
from torchfgmc.calibration.options.mean_activity import daily_activities
from torchfgmc.market import SpotModel
from torchfgmc.pricing.fourier.under_regimes import regime_block
from torchfgmc.processes.correlation import as_matrix, gaussian_positions
from torchfgmc.processes.formulas import StepFormulas, mean_decay

_DAYS = 365


def sigma_of(process: StepFormulas) -> Tensor:
    """Of the Gaussian factor that has its speed and its variance."""
    process = process.in_float64()
    return (process.step_cumulant(2, process.b.new_tensor(DAY)) / DAY / mean_decay(2 * DAY * process.b)).sqrt()


def curve_parts(model: SpotModel, slots: int = 1) -> list[CurveParts]:
    """For each model of a batch, over its coming year. A loading is read ``slots`` times a day."""
    dynamics = model.prepare(validate=False)
    batch = model.batch_shape
    timeline = model.timeline
    times = DAY * (torch.arange(_DAYS * slots, dtype=torch.float64, device=CPU) + 0.5) / slots
    noons = times[slots // 2 :: slots]

    def by_month(rows: list[Tensor], at: Tensor) -> np.ndarray:
        months = np.eye(12)[month_of(timeline.wall_clock(at))]
        return torch.stack([row.expand(*batch, len(at)) for row in rows], -2).numpy() @ (months / months.sum(0))

    if block := regime_block(dynamics):
        activities = daily_activities(block.regimes, _DAYS)
    else:
        seasons = [factor.on(timeline).activity_at(noons, batch) for factor in model.factors]
        activities = [torch.ones_like(noons) if one is None else one.movedim(0, -1) for one in seasons]
    processes = [factor.steady.in_float64() for factor in model.factors]
    speeds = torch.stack([process.b.expand(batch) for process in processes], -1)
    sigmas = torch.stack([sigma_of(process).expand(batch) for process in processes], -1)
    correlation = np.tile(np.eye(len(processes)), (*batch, 1, 1))
    if model.correlation is not None:
        gaussians = gaussian_positions(model.factors)
        rows, columns = np.ix_(gaussians, gaussians)
        correlation[..., rows, columns] = as_matrix(model.correlation).numpy()
    loadings = by_month(dynamics.loadings(times)[: len(processes)], times)
    activity = by_month(activities, noons)
    return [
        CurveParts(speeds[i].numpy(), sigmas[i].numpy(), correlation[i], loadings[i], activity[i])
        for i in np.ndindex(*batch)
    ]
