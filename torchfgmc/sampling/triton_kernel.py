"""The fused kernel for CUDA devices: generator, look-up, recursion and price in Triton, and its backward pass.

A program of the grid takes a block of one model's paths through all the steps, with the factors as a tile's rows.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfgmc.sampling import splitmix
from torchfgmc.sampling.program import Gradients, Program

_BLOCK = 128
# Triton would compile again for each of these that is 1, or a multiple of 16.
_NUMBERS = [f"n_{what}" for what in ("paths", "models", "steps", "factors", "pieces", "columns", "starts")]
_NUMBERS += ["first_path", "antithetic"]
_GAMMA = tl.constexpr(splitmix.signed(splitmix.GAMMA))
_FIRST, _SECOND = (tl.constexpr(splitmix.signed(multiplier)) for multiplier in splitmix.MULTIPLIERS)


@triton.jit
def _shifted(z, bits: tl.constexpr):
    return (z.to(tl.uint64, bitcast=True) >> bits).to(tl.int64, bitcast=True)


@triton.jit
def _mix(z):
    z = (z ^ _shifted(z, 30)) * _FIRST
    z = (z ^ _shifted(z, 27)) * _SECOND
    return z ^ _shifted(z, 31)


@triton.jit
def _block(keys, n_paths, n_factors, first_path, antithetic, FACTORS: tl.constexpr, BLOCK: tl.constexpr):
    """This program's model, and its tile of factors by paths, which repeats the last of each beyond their ends."""
    blocks = tl.cdiv(n_paths, BLOCK)
    model = (tl.program_id(0) // blocks).to(tl.int64)
    path = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    factor = tl.arange(0, FACTORS).to(tl.int64)
    is_path, is_factor = path < n_paths, factor < n_factors
    path = tl.minimum(path, n_paths - 1)
    factor = tl.minimum(factor, n_factors - 1)
    states = _mix(tl.load(keys + factor)[:, None] + (((first_path + path) >> antithetic) + 1)[None, :] * _GAMMA)
    return model, path, factor, is_path, is_factor, states


@triton.jit
def _draw(
    step, model, path, factor, states, given, offsets, rows, knots, cubics, n_paths, n_models, n_steps, n_factors,
    n_pieces, first_path, antithetic, DEPTH: tl.constexpr, IS_GIVEN: tl.constexpr, HAS_OFFSETS: tl.constexpr,
):  # fmt: skip
    """Each path's row and piece, and its quantile as the start of the piece and the rise from there."""
    if IS_GIVEN:
        u = tl.load(given + ((factor * n_steps + step) * n_paths)[:, None] + path[None, :])
    else:
        u = tl.maximum(_shifted(_mix(states + (step + 1) * _GAMMA), 11), 1).to(tl.float64) / 9007199254740992
        u = tl.where(((first_path + path) & antithetic)[None, :] == 1, 1 - u, u)
    row = tl.load(rows + (step * n_factors + factor) * n_models + model)[:, None] + 0 * path[None, :]
    if HAS_OFFSETS:
        row += tl.load(offsets + step * n_paths + path).to(tl.int64)[None, :]
    piece = row * n_pieces
    last = (row + 1) * n_pieces - 1
    for level in tl.static_range(DEPTH):  # a search with no branch, so the threads of a warp stay together
        trial = tl.minimum(piece + (1 << (DEPTH - 1 - level)), last)
        piece = tl.where(tl.load(knots + trial) <= u, trial, piece)
    t = u - tl.load(knots + piece)
    terms = cubics + 4 * piece
    return row, piece, tl.load(terms), t * (tl.load(terms + 1) + t * (tl.load(terms + 2) + t * tl.load(terms + 3)))


@triton.jit(do_not_specialize=_NUMBERS)
def forward_kernel(
    out, kept, keys, given, offsets, rows, knots, cubics, decay, shift, starts, bounds, weights, level,
    n_paths, n_models, n_steps, n_factors, n_pieces, n_columns, n_starts, first_path, antithetic,
    FACTORS: tl.constexpr, BLOCK: tl.constexpr, DEPTH: tl.constexpr, IS_GIVEN: tl.constexpr,
    HAS_OFFSETS: tl.constexpr, IS_EXPONENTIAL: tl.constexpr, KEEPS_STATES: tl.constexpr,
):  # fmt: skip
    model, path, factor, is_path, is_factor, states = _block(
        keys, n_paths, n_factors, first_path, antithetic, FACTORS, BLOCK
    )
    x = tl.load(starts + ((factor * n_models + model) * n_starts)[:, None] + tl.minimum(path, n_starts - 1)[None, :])
    done = model * 0
    while done <= n_steps:
        if done > 0:
            row, _piece, start, rise = _draw(
                done - 1, model, path, factor, states, given, offsets, rows, knots, cubics, n_paths, n_models, n_steps,
                n_factors, n_pieces, first_path, antithetic, DEPTH, IS_GIVEN, HAS_OFFSETS,
            )  # fmt: skip
            x = tl.load(decay + row) * x + (start + rise + tl.load(shift + row))
        if KEEPS_STATES:
            place = (((done * n_factors + factor) * n_models + model) * n_paths)[:, None] + path[None, :]
            tl.store(kept + place, x, is_factor[:, None] & is_path[None, :])
        else:
            column = tl.load(bounds + done)
            end = tl.load(bounds + done + 1)
            while column < end:
                at = model * n_columns + column
                shock = tl.sum(tl.load(weights + at * n_factors + factor, is_factor, 0.0)[:, None] * x, 0)
                price = tl.load(level + at) * tl.exp(shock) if IS_EXPONENTIAL else tl.load(level + at) + shock
                tl.store(out + (model * n_paths + path) * n_columns + column, price.to(out.dtype.element_ty), is_path)
                column += 1
        done += 1


@triton.jit(do_not_specialize=_NUMBERS)
def backward_kernel(
    moments, of_decay, of_weights, of_level, of_starts,
    gradient, kept, keys, given, offsets, rows, knots, cubics, decay, shift, starts, bounds, weights, level,
    n_paths, n_models, n_steps, n_factors, n_pieces, n_columns, n_starts, first_path, antithetic,
    FACTORS: tl.constexpr, BLOCK: tl.constexpr, DEPTH: tl.constexpr, IS_GIVEN: tl.constexpr,
    HAS_OFFSETS: tl.constexpr, IS_EXPONENTIAL: tl.constexpr,
):  # fmt: skip
    model, path, factor, is_path, is_factor, states = _block(
        keys, n_paths, n_factors, first_path, antithetic, FACTORS, BLOCK
    )
    is_real = is_factor[:, None] & is_path[None, :]
    first = ((factor * n_models + model) * n_paths)[:, None] + path[None, :]
    a_step = (model * 0 + n_factors) * n_models * n_paths
    adjoint = tl.zeros((FACTORS, BLOCK), tl.float64)
    done = model * 0 + n_steps
    while done >= 0:
        x = tl.load(kept + first + done * a_step)
        column = tl.load(bounds + done)
        end = tl.load(bounds + done + 1)
        while column < end:
            at = model * n_columns + column
            weight = tl.load(weights + at * n_factors + factor, is_factor, 0.0)[:, None]
            pull = tl.load(gradient + (model * n_paths + path) * n_columns + column, is_path, 0.0)
            if IS_EXPONENTIAL:
                pull *= tl.exp(tl.sum(weight * x, 0))
            tl.atomic_add(of_level + at, tl.sum(pull, 0))
            if IS_EXPONENTIAL:
                pull *= tl.load(level + at)
            tl.atomic_add(of_weights + at * n_factors + factor, tl.sum(pull[None, :] * x, 1), is_factor)
            adjoint += weight * pull[None, :]
            column += 1
        if done > 0:
            row, piece, start, rise = _draw(
                done - 1, model, path, factor, states, given, offsets, rows, knots, cubics, n_paths, n_models, n_steps,
                n_factors, n_pieces, first_path, antithetic, DEPTH, IS_GIVEN, HAS_OFFSETS,
            )  # fmt: skip
            span = tl.load(cubics + 4 * piece + 4) - start
            share = tl.minimum(tl.maximum(rise / tl.where(span > 0, span, 1.0), 0.0), 1.0)
            tl.atomic_add(moments + 3 * piece, adjoint, is_real)
            tl.atomic_add(moments + 3 * piece + 1, adjoint * share, is_real)
            tl.atomic_add(moments + 3 * piece + 2, adjoint * share * share, is_real)
            shared = tl.load(rows + ((done - 1) * n_factors + factor) * n_models + model)
            tl.atomic_add(
                of_decay + shared, tl.sum(adjoint * tl.load(kept + first + (done - 1) * a_step), 1), is_factor
            )
            adjoint *= tl.load(decay + row)
        done -= 1
    place = ((factor * n_models + model) * n_starts)[:, None] + tl.minimum(path, n_starts - 1)[None, :]
    tl.atomic_add(of_starts + place, adjoint, is_real)


def forward(program: Program) -> Tensor:
    arguments, constants, grid = _launch(program)
    shape = program.steps.rows.shape[2], len(program.paths), len(program.readout.done)
    out = torch.empty(shape, dtype=program.dtype, device=program.starts.device)
    with torch.cuda.device_of(out):
        forward_kernel[grid](out, out, *arguments, **constants, KEEPS_STATES=False)
    return out


def backward(program: Program, gradient: Tensor) -> Gradients:
    arguments, constants, grid = _launch(program)
    steps = program.steps
    readout = program.readout
    kept = gradient.new_empty(len(steps.rows) + 1, *steps.rows.shape[1:], len(program.paths))
    shapes = (*steps.table.knots.shape, 3), steps.decay.shape, readout.weights.shape, readout.level.shape
    moments, decay, *others = found = [gradient.new_zeros(shape) for shape in (*shapes, program.starts.shape)]
    with torch.cuda.device_of(gradient):
        forward_kernel[grid](kept, kept, *arguments, **constants, KEEPS_STATES=True)
        backward_kernel[grid](*found, gradient, kept, *arguments, **constants)
    return Gradients(moments, decay, moments[..., 0].sum(1), *others)


def _launch(program: Program) -> tuple[list[Any], dict[str, Any], tuple[int]]:
    assert program.readout.sums is None
    steps = program.steps
    readout = program.readout
    device = program.starts.device
    n_steps, n_factors, n_models = steps.rows.shape
    table = steps.table.on(device)
    n_paths = len(program.paths)
    states, given = program.source()
    keys = torch.tensor([splitmix.signed(state) for state in states], device="cpu")
    tensors = [keys, keys if given is None else given, keys if program.offsets is None else program.offsets]
    tensors += [steps.rows, table.knots, table.cubics, steps.decay, steps.shift, program.starts]
    tensors += [readout.bounds(n_steps), readout.weights, readout.level]
    sizes = [n_paths, n_models, n_steps, n_factors, table.knots.shape[1], len(readout.done), program.starts.shape[2]]
    constants = {
        "FACTORS": triton.next_power_of_2(n_factors),
        "BLOCK": _BLOCK,
        "DEPTH": table.knots.shape[1].bit_length(),
        "IS_GIVEN": given is not None,
        "HAS_OFFSETS": program.offsets is not None,
        "IS_EXPONENTIAL": readout.is_exponential,
    }
    arguments = [*(one.detach().to(device).contiguous() for one in tensors), *sizes]
    grid = (n_models * triton.cdiv(n_paths, _BLOCK),)
    return [*arguments, program.paths.start, int(program.uniforms.antithetic)], constants, grid
