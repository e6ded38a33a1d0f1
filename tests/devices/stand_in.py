"""A stand-in for an accelerator. Its tensors hold real data, do not mix with the CPU's, and count what they cost.

Registering it changes torch for the whole process, so the checks that use it run in one of their own.
"""

import functools
from collections import Counter
from typing import ClassVar

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _python_dispatch, _pytree, backend_registration

NAME = "standin"
_KEYS = torch._C.DispatchKey
_WAITS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "unique", "bincount", "_linalg_check_errors")


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if not Device.has_float64 and host.dtype in (torch.float64, torch.complex128):
            raise TypeError("This device has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        resident = cls._make_wrapper_subclass(cls, host.shape, device=f"{NAME}:0", **layout)
        resident.host = host.resolve_conj().resolve_neg()
        return resident

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _execute(op, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.host} on {NAME}"


class Device(_python_dispatch.TorchDispatchMode):
    """A context in which the device works. ``costs`` counts its kernels, and the waits for it."""

    has_float64 = True
    costs: ClassVar[Counter] = Counter()

    def __init__(self, has_float64=True):
        super().__init__()
        _register()
        Device.has_float64 = has_float64

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if Resident not in types and "device" not in (kwargs or {}):
            return op(*args, **kwargs or {})
        return _execute(op, args, kwargs or {})


def _check_mixing(op, name, args, on_host):
    if name in ("copy_", "_to_copy"):
        return
    if name.strip("_").startswith("index") and isinstance(args[1], list | tuple):  # indices may be on the CPU
        on_host = [x for x in (args[0], *args[2:3]) if type(x) is torch.Tensor]
    if any(x.ndim for x in on_host):
        raise RuntimeError(f"{op} mixes tensors on {NAME} with some on the CPU.")


def _execute(op, args, kwargs):
    tensors = [x for x in _pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    on_host, name = [x for x in tensors if not isinstance(x, Resident)], op.overloadpacket.__name__
    reads, asked = len(on_host) < len(tensors), kwargs.get("device")
    writes = isinstance(args[0], Resident) if name == "copy_" else (reads if asked is None else asked.type == NAME)
    if not (reads or writes):
        return op(*args, **kwargs)
    if op.has_kernel_for_dispatch_key(_KEYS.CompositeImplicitAutograd):
        with Device(Device.has_float64):
            return op.decompose(*args, **kwargs)
    _check_mixing(op, name, args, on_host if reads else [])
    has_mask = name.startswith("index") and any(isinstance(x, Resident) and x.dtype == torch.bool for x in tensors[1:])
    Device.costs["waits"] += not writes or has_mask or any(word in name for word in _WAITS)
    Device.costs["kernels"] += not (op.is_view or "empty" in name)

    with _python_dispatch._disable_current_modes():
        hosted_args, hosted = _pytree.tree_map_only(Resident, lambda x: x.host, (args, kwargs))
        result = op(*hosted_args, **hosted | ({} if asked is None else {"device": "cpu"}))
        if op._schema.is_mutable and op._schema.returns:
            return kwargs.get("out", args[0])
        with torch.inference_mode(tensors[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()):
            return _pytree.tree_map_only(torch.Tensor, Resident, result) if writes else result


@functools.cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_swap_module_params_on_conversion(True)

    # torch.tensor(..., device=) allocates and copies below the reach of a dispatch mode.
    def allocate(op, *args, **kwargs):
        with _python_dispatch._disable_current_modes():
            return Resident(op(*args, **kwargs | {"device": "cpu"}))

    def upload(source, target, non_blocking=False):
        with _python_dispatch._disable_current_modes():
            target.host.copy_(source)
        return target

    kernels = torch.library.Library("aten", "IMPL")
    kernels.impl("_copy_from", upload, "PrivateUse1")
    for op in torch.ops.aten.empty.memory_format, torch.ops.aten.empty_strided.default:
        kernels.impl(op, functools.partial(allocate, op), "PrivateUse1")
    return kernels


def strategy():
    """For a Trainer."""

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    return SingleDeviceStrategy(torch.device(NAME, 0), Accelerator())
