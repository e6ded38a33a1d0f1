"""Gymnasium's interfaces to an asset's episodes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count
from torchfgmc._common.extras import require
from torchfgmc.calendars import Calendar
from torchfgmc.contracts import Contract
from torchfgmc.learn.environment.episodes import Episodes
from torchfgmc.learn.environment.prices import GivenPrices, ModelPrices
from torchfgmc.learn.inference import as_quoted
from torchfgmc.market import MarketModel, Underlying

try:
    import gymnasium
    from gymnasium import Env
    from gymnasium.vector import VectorEnv
except ImportError:  # the name must still exist, for `from torchfgmc import *`
    if not TYPE_CHECKING:
        Env = VectorEnv = object


class AssetEnv(VectorEnv):
    """A Gymnasium vector environment that runs a ``Storage``, a ``Swing``, a ``Battery`` or a ``PowerPlant``.

    An episode is the asset's whole term, and a step is one decision. All the environments end together, and the step
    after that starts new episodes. It needs ``pip install "torchfgmc[rl]"``.

    An action is one number from -1 to 1. A store takes that share of the largest move up, or down, that leaves every
    later term within reach, and 0 waits. A swing takes its least at 0 or below. Above 0 a plant runs if it may, at that
    share of the way from its least output to its most.

    The reward is the decision's cash, discounted at a model's rate. A battery that bids gets each day's at its end.
    ``info`` has the decision's ``volume`` and the ``level`` after it, as a dispatch has them.

    An observation has the holder's state as shares, the calendar, and then prices in their own units, but no factors.
    With several decisions a day, price ``[k]`` is the latest that is known for the time of day k periods from now.
    Before the episode, a history gives its own prices, a model the first day's forwards, and anything else 0.

    Args:
        asset: The contract.
        model: A market model, or real prices as ``dispatch`` takes them. Each episode takes one of their paths.
            A daily price with no weekends holds for up to four days.
        n_envs: How many episodes run side by side.
        context: How many days of each price an observation has; or decisions, if there is at most one a day.
        instruments: Forwards and futures of a model whose prices it also has.
        every: For real prices by date: each episode is the asset's term moved by a multiple of so many days, to
            anywhere that the prices are whole, so 7 keeps its weekdays. Prices and the calendar move, and the terms
            do not. ``info`` has the ``days_moved``. By default there is one episode, at the asset's own dates.
        calendar: For real prices, as in ``dispatch``.
        tensors: Give tensors on the model's device, and not NumPy arrays.

    Attributes:
        observation_names: Of an observation's columns.

    >>> import torchfgmc as fg
    >>> storage = fg.Storage([0.1, 0.2], capacity=1, injection_rate=1, withdrawal_rate=1)
    >>> env = fg.AssetEnv(storage, [20.0, 26.0], n_envs=2)
    >>> observations, info = env.reset(seed=0)
    >>> env.step([[1.0], [0.5]])[1].tolist(), env.step([[-1.0], [-1.0]])[1].tolist()
    ([-20.0, -10.0], [26.0, 13.0])
    """

    def __init__(
        self,
        asset: Contract,
        model: Any,
        n_envs: float = 1024,
        *,
        context: float = 1,
        instruments: Sequence[Underlying] = (),
        every: int | None = None,
        calendar: Calendar | str | None = None,
        tensors: bool = False,
    ) -> None:
        vector = require("gymnasium.vector", "rl", "AssetEnv")
        self.num_envs = as_count("n_envs", n_envs)
        self._context = as_count("context", context)
        self._instruments = as_quoted(instruments)
        self._tensors = tensors
        is_model = isinstance(model, MarketModel)
        if is_model and (calendar is not None or every is not None):
            raise ValueError("calendar and every are for real prices, and not for a model. Leave them out.")
        self._source = (
            ModelPrices(asset, model, instruments) if is_model else GivenPrices(asset, model, calendar, every)
        )
        if instruments and (not is_model or self._source.terms.sees_round_trip):
            raise ValueError("Real prices, and a battery in the auction, take no instruments. Leave them out.")
        self._episodes = Episodes(self._source, self._instruments, self.num_envs, self._context)
        self.observation_names = self._episodes.names
        self.metadata = {"autoreset_mode": vector.AutoresetMode.NEXT_STEP, "render_modes": []}
        self.single_observation_space, self.single_action_space = _spaces(self._episodes)
        self.observation_space = vector.utils.batch_space(self.single_observation_space, self.num_envs)
        self.action_space = vector.utils.batch_space(self.single_action_space, self.num_envs)

    def single(self) -> Env:
        """A new plain ``gymnasium.Env`` with one episode at a time, as Stable-Baselines3 takes."""
        return SingleAssetEnv(Episodes(self._source, self._instruments, 1, self._context))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """The first observations of new episodes. The ``seed`` fixes their prices, and those of all later ones."""
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("The environments run in step, so reset_mask cannot leave any out. Reset them all.")
        super().reset(seed=seed)
        self._episodes.start(self.np_random)
        return self._given(self._episodes.observe()), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """The observations, rewards, terminations, truncations and info, from ``[n_envs, 1]`` actions."""
        episodes = self._episodes
        if episodes.t is None:
            raise gymnasium.error.ResetNeeded("Call reset before the first step.")
        info: dict[str, Tensor] = {}
        if episodes.has_ended:
            episodes.start(self.np_random)
            rewards = torch.zeros(self.num_envs, dtype=episodes.steps.dtype, device=episodes.steps.device)
        else:
            rewards, info = episodes.step(actions)
            info |= {f"_{name}": torch.ones_like(rewards, dtype=torch.bool) for name in info}
        ended = torch.full_like(rewards, episodes.has_ended, dtype=torch.bool)
        results = [self._given(part) for part in (episodes.observe(), rewards, ended, torch.zeros_like(ended))]
        return *results, {name: self._given(values) for name, values in info.items()}

    def _given(self, values: Tensor) -> Any:
        return values if self._tensors else values.cpu().numpy()


class SingleAssetEnv(Env):
    """One environment of an ``AssetEnv``."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.observation_names = episodes.names
        self.observation_space, self.action_space = _spaces(episodes)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(self.np_random)
        return self._episodes.observe()[0].cpu().numpy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        if episodes.t is None or episodes.has_ended:
            raise gymnasium.error.ResetNeeded("Call reset before the first step of each episode.")
        reward, info = episodes.step(action)
        numbers = {name: value.item() for name, value in info.items()}
        return episodes.observe()[0].cpu().numpy(), reward.item(), episodes.has_ended, False, numbers


def _spaces(episodes: Episodes) -> tuple[Any, Any]:
    """Of one observation, and of one action."""
    most = np.full(len(episodes.names), np.finfo(np.float32).max, np.float32)
    most[: episodes.n_bounded] = 1
    return gymnasium.spaces.Box(-most, most), gymnasium.spaces.Box(-1.0, 1.0, (1,))
