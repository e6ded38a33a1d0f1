"""Running a command under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchfgmc._common.parameters import as_device


@contextmanager
def joined_ranks(name: str | None) -> Iterator[tuple[int, torch.device | None]]:
    """Join torchrun's process group, if it started us."""
    is_alone = int(os.environ.get("WORLD_SIZE", 1)) == 1
    if not is_alone and name in ("cuda", "cuda:0"):
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = None if name is None else as_device(name)
    if is_alone:
        yield 0, device
        return
    if is_cuda := device is not None and device.type == "cuda":
        torch.cuda.set_device(device)
    results = os.dup(1)
    os.dup2(2, 1)  # some versions of gloo greet on standard output, which would spoil the JSON
    try:
        torch.distributed.init_process_group("nccl" if is_cuda else "gloo")
    finally:
        os.dup2(results, 1)
        os.close(results)
    try:
        yield torch.distributed.get_rank(), device
    finally:
        torch.distributed.destroy_process_group()
