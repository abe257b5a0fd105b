"""A device named "gpu" that computes on the CPU, refuses what CUDA refuses, and counts its waits.

It changes torch for the whole process, so `on_pretend_gpu.py` has a process of its own.
"""

import collections
import traceback

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration

import torchrel.probability.streams

backend_registration._setup_privateuseone_for_python_backend("gpu")
WAITS = collections.Counter()
"""By the line of torchrel that caused them. A blocking copy in either direction is a wait."""

aten = torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
READING = {aten._local_scalar_dense, aten.nonzero, aten._linalg_check_errors, aten.masked_select}
READING |= {aten.equal, aten._unique2, aten._linalg_eigh, aten._linalg_svd, aten.bincount}
FACTORIES = {"arange", "linspace", "logspace", "eye", "rand", "randn", "randint", "randperm"}
FACTORIES |= {"tril_indices", "triu_indices", "fft_fftfreq", "fft_rfftfreq"}


def wait():
    frames = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
    places = (
        f"{file.rpartition('/')[2]}:{line}"
        for file, line in frames
        if "/torchrel/" in file and not file.endswith(("checks.py", "devices.py"))
    )
    WAITS[next(places, "elsewhere")] += 1


def converted(value, kind, function):
    if isinstance(value, list | tuple):
        return type(value)(converted(part, kind, function) for part in value)
    return function(value) if isinstance(value, kind) else value


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device="gpu:0", **layout
        )
        made.held = held
        return made

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot be given to NumPy")
        return self.held.numpy()

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, form):
        return format(self.item(), form) if not self.dim() else repr(self)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        if func is aten._conj.default:  # whose mark nothing would heed at this depth
            func = aten.conj_physical.default
        kwargs = dict(kwargs or {})
        leaves_device = kwargs.get("device") == torch.device("cpu")
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        tensors = []

        def held(tensor):
            tensors.append(tensor)
            return tensor.held if type(tensor) is Remote else tensor

        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            plain = converted(args, torch.Tensor, held)
            named = {key: converted(value, torch.Tensor, held) for key, value in kwargs.items()}
            judge(func.overloadpacket, args, tensors, leaves_device)
            result = func(*plain, **named)
        first = func._schema.arguments[0].alias_info
        if "out" in kwargs or (first and first.is_write):
            return kwargs.get("out", args[0])
        with torch._C.DisableTorchFunction():
            return result if leaves_device else converted(result, torch.Tensor, Remote)


def judge(operation, args, tensors, leaves_device):
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote)]
    if operation in READING or (operation is aten._to_copy and leaves_device):
        wait()
    if operation is aten.copy_:
        if local and not (isinstance(args[0], Remote) and any(args[2:])):
            wait()
        return
    if operation in INDEXING and isinstance(args[0], Remote):
        indices = [part for part in args[1] if part is not None]
        if any(part.dtype == torch.bool or not isinstance(part, Remote) for part in indices):
            wait()
        local = [tensor for tensor in local if not any(tensor is index for index in indices)]
    if any(tensor.dim() for tensor in local) or (local and operation in (aten.cat, aten.stack)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")


def copied(source, target, non_blocking=False):
    if not non_blocking:
        wait()
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def allocating(function):
    return lambda *sizes, dtype=None, **_: Remote(function(*sizes, dtype=dtype, device="cpu"))


KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("empty.memory_format", allocating(torch.empty), "PrivateUse1")
KERNELS.impl("empty_strided", allocating(torch.empty_strided), "PrivateUse1")
KERNELS.impl("_copy_from", copied, "PrivateUse1")


class Factories(TorchFunctionMode):
    """Those that have no kernel on the device, and the random numbers, which are the CPU's."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_remote = str(kwargs.get("device")).startswith("gpu")
        if not (is_remote and getattr(func, "__name__", "") in FACTORIES):
            return func(*args, **kwargs)
        with torch._C._DisableFuncTorch():
            return Remote(func(*args, **kwargs | {"device": "cpu"}))


Factories().__enter__()
on_host = torchrel.probability.streams.generator
torchrel.probability.streams.generator = lambda key, _: on_host(key, torch.device("cpu"))
