"""Lets torch.func and torch.compile pass through code that needs the values of its tensors.

Such a call is one step to them. It runs on plain tensors, and so does each of its derivatives, which runs it again
under ordinary autograd. ``vmap`` is a loop.
"""

# ruff: noqa: SLF001 (torch has no public names for these)

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfgmc._common.autograd import IS_TRANSPOSED
from torchfgmc._common.templates import Template

F = TypeVar("F", bound=Callable[..., Any])
Tensors = tuple[Tensor, ...]

_NO_FULL_GRAPH = "torchfgmc runs outside the graph. Leave out fullgraph=True, or pass the paths in."
_SEEDS: ContextVar[Iterator[int] | None] = ContextVar("seeds", default=None)


def is_transformed() -> bool:
    """Whether a transform of torch.func's is running."""
    return torch._C._are_functorch_transforms_active()


def untraced(function: F) -> F:
    """Makes a call a graph break, within which torch.compile compiles nothing.

    ``torch.compiler.disable`` takes a second to import, and would put its own line in place of a caller's in warnings.
    """
    with suppress(AttributeError):  # so that a change in torch can break only torch.compile
        frames = torch._C._dynamo.eval_frame
        skip = frames._FrameAction.SKIP
        frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
        vars(function).update(_torchdynamo_disable=True, _torchdynamo_disable_msg=_NO_FULL_GRAPH)
    return function


def transformable(function: F) -> F:
    """Makes each call one step to the transforms, and a graph break to torch.compile."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if is_transformed():
            return as_one_step(function, arguments, keywords, constants=["times"])
        return function(*arguments, **keywords)

    return cast(F, untraced(wrapper))


def as_one_step(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any], constants: Collection[str]
) -> Any:
    """The function's result under a transform. ``constants`` name the parts of it that have no derivative."""
    tensors: list[Tensor] = []
    call = Call(function, Template((arguments, keywords), tensors))
    try:
        outputs = _Step.apply(call, None, *tensors)
    except _NeedsSeed:  # it is drawn out here, where vmap's randomness applies, and then serves the derivatives too
        outputs = None
    if outputs is None:
        outputs = _Step.apply(call, random_seed(), *tensors)
    named = zip(call.result.names, outputs, strict=True)
    return call.result.filled([output.detach() if name in constants else output for name, output in named])


def random_seed() -> Tensor:
    return torch.randint(2**63 - 1, (), device="cpu")


def next_seed() -> int:
    """From torch's generator, or within a step, from the step's own seed."""
    seeds = _SEEDS.get()
    seed = int(random_seed()) if seeds is None else next(seeds, None)
    if seed is None:
        raise _NeedsSeed
    return seed


class _NeedsSeed(Exception):
    pass


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Call:
    """A call as a function from a seed and the tensors of its arguments to the tensors of its ``result``."""

    result: Template

    def __init__(self, function: Callable[..., Any], arguments: Template) -> None:
        self._function = function
        self._arguments = arguments

    def __call__(self, seed: Tensor | None, *tensors: Tensor) -> Tensors:
        arguments, keywords = self._arguments.filled(tensors)
        with _setting(_SEEDS, iter(()) if seed is None else itertools.count(int(seed))):
            result = self._function(*arguments, **keywords)
        outputs: list[Tensor] = []
        self.result = Template(result, outputs)
        return tuple(outputs)


class _Derivative:
    """In the ``wanted`` inputs of a function. It takes all the function's inputs, and then a direction."""

    is_transposed = False

    def __init__(self, function: Callable[..., Tensors], wanted: Sequence[bool]) -> None:
        self._function = function
        self._wanted = wanted
        self._inputs: Sequence[Tensor | None] = ()

    def __call__(self, *given: Any) -> Tensors:
        inputs = given[: len(self._wanted)]
        is_nested = torch.is_grad_enabled()  # in a higher derivative
        with torch.enable_grad():
            if is_nested or list(map(id, inputs)) != list(map(id, self._inputs)):  # a Jacobian needs one run only
                self._run(inputs, is_nested)
            return self.along(given[len(inputs) :], is_nested)

    def _run(self, inputs: Sequence[Any], is_nested: bool) -> None:
        self._inputs = () if is_nested else inputs
        own = [x if x is None or (is_nested and x.requires_grad) else x.detach() for x in inputs]
        self.leaves = [x.requires_grad_() for x in itertools.compress(own, self._wanted)]
        with _setting(IS_TRANSPOSED, self.is_transposed and not is_nested):
            self.outputs = self._function(*own)

    def along(self, direction: Sequence[Any], is_nested: bool) -> Tensors:
        raise NotImplementedError


class Pullback(_Derivative):
    """v J, from a v or None for each output."""

    def along(self, direction: Sequence[Any], is_nested: bool) -> Tensors:
        return _pulled(self.outputs, self.leaves, direction, is_nested)


class _Pushforward(_Derivative):
    """J t, from a t for each wanted input. It is the derivative of (v J) t in v."""

    is_transposed = True

    def along(self, direction: Sequence[Any], is_nested: bool) -> Tensors:
        weights = [torch.zeros_like(output, requires_grad=True) for output in self.outputs]
        try:
            pulled = _pulled(self.outputs, self.leaves, weights, True)
        except RuntimeError:  # a sampled price keeps no graph of its backward pass, but has few rows
            return tuple(self._by_rows(output, direction, is_nested) for output in self.outputs)
        return _pulled(pulled, weights, direction, is_nested)

    def _by_rows(self, output: Tensor, direction: Sequence[Tensor], is_nested: bool) -> Tensor:
        found = output.new_zeros(output.numel())
        for i, entry in enumerate(output.flatten()):
            row = _pulled([entry], self.leaves, [torch.ones_like(entry)], is_nested)
            found[i] = sum((slope * t).sum().to(found) for slope, t in zip(row, direction, strict=True))
        return found.reshape(output.shape)


def _pulled(outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Any], create_graph: bool) -> Tensors:
    pairs = [(y, v) for y, v in zip(outputs, weights, strict=True) if v is not None and y.requires_grad]
    if not pairs:
        return tuple(map(torch.zeros_like, inputs))
    used, given = zip(*pairs, strict=True)
    return torch.autograd.grad(used, inputs, given, True, create_graph, materialize_grads=True)


class _Step(torch.autograd.Function):
    """A function from plain tensors to a tuple of them. Its derivatives are steps too, so transforms compose."""

    @staticmethod
    def forward(function: Callable[..., Tensors], *inputs: Tensor | None) -> Tensors:
        with _allowing_checkpoints(), _RefuseStrays():
            return tuple(output.detach() for output in function(*inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.function, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    @untraced
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        found = iter(_Step.apply(Pullback(ctx.function, wanted), *ctx.saved_tensors, *gradients))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensors:
        wanted = [tangent is not None for tangent in tangents]
        direction = itertools.compress(tangents, wanted)
        return _Step.apply(_Pushforward(ctx.function, wanted), *ctx.saved_tensors, *direction)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensors, int]:
        if not info.batch_size:
            raise ValueError("vmap was given a dimension of size 0. Give it at least one entry.")
        each = [
            _Step.apply(*(x if dim is None else x.select(dim, i) for x, dim in zip(inputs, in_dims, strict=True)))
            for i in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*each, strict=True))), 0


@contextmanager
def _allowing_checkpoints() -> Iterator[None]:
    """torch.func.grad bars the hooks that they need, but does not see the graphs within a step."""
    hooks = torch._C._autograd
    bar = hooks._saved_tensors_hooks_get_disabled_error_message()
    hooks._saved_tensors_hooks_enable()
    try:
        yield
    finally:
        if bar is not None:
            hooks._saved_tensors_hooks_disable(bar)


class _RefuseStrays(TorchFunctionMode):
    """Within a step, torch takes a transform's tensor for a constant, which would give a derivative of 0."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for given in (*args, *kwargs.values()):
            for item in given if isinstance(given, list | tuple) else [given]:
                if isinstance(item, Tensor) and torch._C._functorch.maybe_get_level(item) > 0:
                    raise ValueError(
                        "A payoff or a law uses a tensor of a torch.func transform that cannot be found from the "
                        "arguments of the call. Keep it in an attribute, or in the closure of the payoff's function."
                    )
        return func(*args, **kwargs)
