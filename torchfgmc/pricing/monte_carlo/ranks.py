"""Sharing one Monte Carlo run between the ranks of torch.distributed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchfgmc.sampling.uniforms import resolve_seed

T = TypeVar("T")
_ARE_APART = ContextVar("ranks_are_apart", default=False)


class Ranks:
    """The default process group if there is one and it is wanted, and else this process alone."""

    def __init__(self, wanted: bool) -> None:
        wanted = wanted and not _ARE_APART.get()
        self.is_shared = wanted and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        self.rank, self._size = (dist.get_rank(), dist.get_world_size()) if self.is_shared else (0, 1)

    def share(self, work: Sequence[T]) -> Sequence[T]:
        return work[self.rank :: self._size]

    @contextmanager
    def apart(self) -> Iterator[None]:
        """While each rank works through its own share, nothing within that work is shared again."""
        token = _ARE_APART.set(self.is_shared or _ARE_APART.get())
        try:
            yield
        finally:
            _ARE_APART.reset(token)

    def seed(self, seed: int | None) -> int:
        """None becomes the first rank's draw."""
        return self.gather(resolve_seed(None))[0] if seed is None else resolve_seed(seed)

    def sum(self, value: Tensor) -> Tensor:
        if self.is_shared:
            # NCCL reduces on its own GPU only, and gloo on the CPU.
            shared = value.to("cuda" if dist.get_backend() == "nccl" else "cpu").contiguous()
            dist.all_reduce(shared)
            return shared.to(value.device)
        return value

    def gather(self, value: T) -> list[T]:
        values = [value] * self._size
        if self.is_shared:
            dist.all_gather_object(values, value)
        return values

    def merged(self, own: dict[int, T]) -> dict[int, T]:
        """What all the ranks found for their shares of some numbered work."""
        return {number: found for share in self.gather(own) for number, found in share.items()}

    def check_same_job(self, pilot: Tensor, n_paths: int) -> None:
        """``pilot`` holds payoffs that every rank has computed."""
        if not self.is_shared:
            return
        mine = pilot.detach().cpu()
        for other, other_paths in self.gather((mine, n_paths)):
            if (
                other_paths != n_paths
                or other.shape != mine.shape
                or not torch.allclose(other, mine, 1e-6, 1e-9, equal_nan=True)
            ):
                raise ValueError(
                    "The ranks are pricing different things, so they cannot share the paths. Give them the same "
                    "contract, model and seed, or give the engine distributed=False."
                )
