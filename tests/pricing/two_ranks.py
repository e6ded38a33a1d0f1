"""One of two gloo ranks: python two_ranks.py RANK STORE."""

import os
import sys

import pytest
import torch
import torch.distributed as dist

import torchfgmc as fg


def results(model, asian):
    for options in {"n_paths": 50_001, "chunk_size": 4000}, {"n_paths": 4096, "sobol": True}, {"target_stderr": 5e-4}:
        result = fg.price(asian, model, fg.MonteCarlo(seed=1, **options))
        yield torch.cat([result.value, result.stderr])
    yield fg.greeks(asian, model, fg.MonteCarlo(4096, seed=1)).delta.value


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    rank = int(sys.argv[1])
    model, asian = fg.SpotModel(fg.OUNTS(20, 0.5, 0.02, 1.2)), fg.Asian([0.9, 1.0], [0.1, 0.2])
    alone = list(results(model, asian))
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)
    torch.testing.assert_close(list(results(model, asian)), alone, rtol=1e-11, atol=0)
    with pytest.raises(ValueError, match="different things"):
        fg.price(asian, model, fg.MonteCarlo(100, seed=rank))
    dist.destroy_process_group()
