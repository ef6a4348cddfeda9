"""Small problems with known answers, and tools that several test files use."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.autograd.function import once_differentiable

from torchrtr import ManifoldParameter, Sphere, Stiefel

F64 = torch.float64
ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("TORCHRTR_DATA", "no data folder")).resolve()
# The environment of other processes: they find these helpers, and meet on the loopback interface.
LOOPBACK = {
    **os.environ,
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
}
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="TORCHRTR_DATA names no folder")


def randn(*shape, seed=0, dtype=F64):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, generator=generator, device="cpu")


def symmetric(eigenvalues, seed=1, dtype=F64):
    """A symmetric matrix with this spectrum, and its eigenvectors."""
    eigenvalues = torch.as_tensor(eigenvalues, dtype=F64, device="cpu")
    basis = torch.linalg.qr(randn(len(eigenvalues), len(eigenvalues), seed=seed)).Q
    return (basis * eigenvalues @ basis.T).to(dtype), basis.to(dtype)


def rayleigh(n=10, dtype=F64, retraction=None, seed=0):
    """xᵀAx on the sphere, with eigenvalues 1..n: the minimum is 1, where λmin = 2."""
    matrix, _ = symmetric(range(1, n + 1), dtype=dtype)
    x = ManifoldParameter(randn(n, seed=seed, dtype=dtype), Sphere(), retraction)
    return x, lambda: x @ matrix @ x


def brockett(n=8, p=3, dtype=F64, retraction=None):
    """tr(XᵀAXN) on the Stiefel manifold, and its minimum."""
    matrix, _ = symmetric(range(1, n + 1), dtype=dtype)
    weights = torch.arange(p, 0, -1, dtype=dtype)
    x = ManifoldParameter(randn(n, p, dtype=dtype), Stiefel(), retraction)
    minimum = sum((i + 1) * (p - i) for i in range(p))
    return x, lambda: (x * (matrix @ x) * weights).sum(), minimum


def diagonal_saddle(eigenvalues=(1.0, 2.0, 3.0), at=1, dtype=F64):
    """xᵀdiag(eigenvalues)x on the sphere, started exactly at an eigenvector."""
    eigenvalues = torch.as_tensor(eigenvalues, dtype=dtype)
    start = torch.zeros_like(eigenvalues)
    start[at] = 1
    x = ManifoldParameter(start, Sphere())
    return x, lambda: x**2 @ eigenvalues


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def torch_style(optimizer, cost):
    def closure():
        optimizer.zero_grad()
        loss = cost()
        loss.backward()
        return loss

    return closure


class Recorded:
    """A cost that remembers the points at which it was called."""

    def __init__(self, parameter, cost):
        self.parameter, self.cost, self.points = parameter, cost, []

    def __call__(self):
        self.points.append(tuple(self.parameter.detach().flatten().tolist()))
        return self.cost()


@contextmanager
def warns_once(pattern):
    with pytest.warns(UserWarning, match=pattern) as caught:
        yield
    assert len(caught) == 1


def scalars(directory):
    """{name: {step: value}} from the event files in a directory."""
    events = EventAccumulator(str(directory), size_guidance={"scalars": 0}).Reload()
    found = {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}
    for tag, points in found.items():
        assert len({point.step for point in points}) == len(points), f"{tag} repeats a step"
    return {
        tag.removeprefix("torchrtr/"): {point.step: point.value for point in points}
        for tag, points in found.items()
    }


class SquareOnce(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    @once_differentiable
    def backward(context, outer):
        return 2 * context.saved_tensors[0] * outer


class _WithoutDerivative(torch.autograd.Function):
    @staticmethod
    def forward(gradient):
        return gradient.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        pass

    generate_vmap_rule = True


class _Once(_WithoutDerivative):
    @staticmethod
    def backward(context, gradient):
        return _WithoutDerivative.apply(gradient)


def without_double_backward(x):
    """x, through a backward pass that has no derivative, as that of `cdist` before torch 2.14."""
    return _Once.apply(x)
