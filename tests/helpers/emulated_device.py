"""A second device, "emu", that computes on the CPU but keeps CUDA's rules. Needs g++.

It is a real PrivateUse1 backend, so its tensors are plain `torch.Tensor`s: autograd (on the
device's own thread, as on CUDA), `torch.func`, subclasses, sparse layouts and `torch.save` work.
One boxed kernel checks an op's arguments, relabels them "cpu" in place, runs the CPU kernel, and
labels arguments and results "emu" again. The device has its own random stream.

    with Counts() as counts: ...    # counts.reads, counts.uploads, counts.launches, counts.sites

`install` changes torch for the rest of the process, and must precede its first backward pass. So
only tests/second_device uses this module, and that folder runs in a process of its own.

Not emulated: time, streams, memory limits, a second GPU, NCCL, torch.compile, autocast, TF32,
cuDNN, CUDA's rounding, atomics and random numbers, cuSOLVER's drivers and failures, kernels that
one side lacks for a dtype, and code that asks for "cuda" by name. It is not thread-safe. A
0-dim CPU operand is let into any op, though CUDA refuses it in a few (see `Counts.scalars`). A
launch is one op with a kernel, however many CUDA would run for it. The waits hidden in CUDA's
kernels are a list (`WAITS`) that counts each once, so `reads` is a lower bound.
"""

import collections
import ctypes
import functools
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import types
from pathlib import Path
from typing import ClassVar

import torch

# It takes the name "emu" on installation.
DEVICE = torch.device("privateuseone", 0)
# The backend reaches into torch's C++ classes, which change from one version to the next.
TORCH_VERSION = "2.13"
SOURCE = Path(__file__).with_suffix(".cpp")

# Ops whose CUDA kernels copy something to the host, and ops that launch nothing.
WAITS = re.compile(
    r"_local_scalar_dense|equal|nonzero|masked_select|_?unique.*|bincount|repeat_interleave"
    r"|_coalesce|_to_sparse.*|_linalg_(eigh|svd|eigvals)|linalg_(eig|lstsq|matrix_exp)"
)
FREE = re.compile(
    r"empty.*|resize_.*|set_|_reshape_alias|_unsafe_view|_nnz|.*_dim|is_.*|_sparse_co.*"
)
_KERNELS = torch.library.Library("aten", "IMPL")


class UnavailableError(Exception):
    """The backend cannot be built here."""


class Counts:
    """Counts reads, uploads (which also wait on CUDA, from pageable memory) and launches."""

    active: ClassVar[list] = []

    def __init__(self, package="torchrtr"):
        self.package, self.reads, self.uploads, self.launches = package, 0, 0, 0
        self.ops, self.sites, self.scalars = (collections.Counter() for _ in range(3))

    def __enter__(self):
        self.active.append(self)
        return self

    def __exit__(self, *_):
        self.active.remove(self)

    def note(self, kind, op, times):
        if kind == "launch" and WAITS.fullmatch(op):
            kind = "read"
            self.launches += op != "_local_scalar_dense"
        if kind == "launch":
            if not FREE.fullmatch(op):
                self.launches += times
                self.ops[op] += times
            return
        self.reads += times * (kind == "read")
        self.uploads += times * (kind == "upload")
        frame = sys._getframe()
        while frame and not frame.f_globals.get("__name__", "").startswith(self.package):
            frame = frame.f_back
        site = frame and f"{frame.f_globals['__name__']}.{frame.f_code.co_name}:{frame.f_lineno}"
        (self.scalars if kind == "scalar" else self.sites)[kind, op, site] += times


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int)
def _report(kind, op, times):
    for counts in Counts.active:
        counts.note(kind.decode(), op.decode(), times)


def _build():
    if not torch.__version__.startswith(f"{TORCH_VERSION}."):
        raise UnavailableError(f"it needs torch {TORCH_VERSION}, not {torch.__version__}")
    root = Path(torch.__file__).parent
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchrtr-tests")
    target = cache / f"emu-{digest}.so"
    try:
        if not target.exists():
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                built = Path(folder, "emu.so")
                flags = ["-std=c++20", "-shared", "-fPIC", "-w", f"-I{root}/include"]
                libraries = [f"-L{root}/lib", "-ltorch_cpu", "-lc10"]
                command = ["g++", *flags, SOURCE, *libraries, "-o", built]
                subprocess.run(command, check=True, capture_output=True, text=True)
                built.replace(target)
        return ctypes.CDLL(str(target))
    except subprocess.CalledProcessError as error:
        raise UnavailableError(f"g++ failed: {error.stderr}") from error
    except OSError as error:
        raise UnavailableError(str(error)) from error


class _Current:
    """Stands for `torch.cuda.device`."""

    def __init__(self, *_): ...
    def __enter__(self): ...
    def __exit__(self, *_): ...


@functools.cache
def install():
    """Makes `DEVICE` usable, or raises `UnavailableError`."""
    library = _build()
    torch.utils.rename_privateuse1_backend("emu")
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
    library.install(_report)
    module = types.ModuleType("torch.emu")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _initialized=True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=_Current,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        manual_seed_all=lambda seed: stream.manual_seed(seed + 1),
        get_rng_state=lambda device=None: stream.get_state(),
        set_rng_state=lambda state, device=None: stream.set_state(state),
    )
    torch._register_device_module("emu", module)
    # As on CUDA, `module.to` keeps each parameter's object and swaps its data.
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        _KERNELS.impl("_has_compatible_shallow_copy_type", lambda a, b: a.layout == b.layout, key)
    stream = torch.Generator("emu")
    library.set_stream(ctypes.c_void_p(stream._cdata))
    # As on CUDA, an address can be compared, but C crashes if it reads there.
    address = torch.Tensor.data_ptr
    torch.Tensor.data_ptr = lambda t: (p := address(t)) and p + (t.device.type == "emu") * 2**62
