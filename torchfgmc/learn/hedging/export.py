"""A hedger as a program that runs without this library, on any number of paths."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torchfgmc._common.extras import require
from torchfgmc._common.files import atomic_path
from torchfgmc.market import MarketPaths


class _OnTensors(nn.Module):
    def __init__(self, hedger: nn.Module) -> None:
        super().__init__()
        self.hedger = hedger

    def forward(self, times: Tensor, spot: Tensor, factors: Tensor, forwards: Tensor) -> Tensor:
        return self.hedger((times, spot, factors, forwards))


def export(hedger: nn.Module, example: MarketPaths, path: str | Path | None) -> torch.export.ExportedProgram:
    suffix = None if path is None else Path(path).suffix.lower()
    if suffix not in (None, ".pt2", ".onnx"):
        raise ValueError(f"path must end in .pt2 or .onnx, but got {str(path)!r}.")
    if suffix == ".onnx":
        require("onnxscript", "onnx", "Writing ONNX")
    paths = {0: torch.export.Dim("paths")}
    inputs = tuple(part.clone(memory_format=torch.contiguous_format) for part in example)
    program = torch.export.export(_OnTensors(hedger).eval(), inputs, dynamic_shapes=(None, paths, paths, paths))
    if path is not None:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            if suffix == ".pt2":
                torch.export.save(program, file)
            else:
                converted = torch.onnx.export(program, output_names=["positions"], verbose=False)
                assert converted is not None
                file.write(converted.model_proto.SerializeToString())
    return program
