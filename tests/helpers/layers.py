"""`minimize`, and `minimize_batch` in its place, for the tests that both must pass."""

import pytest
import torch

import torchrtr as rt


def as_a_batch(cost, start, manifold, **options):
    def twice(x):
        return torch.stack([x, x]) if isinstance(x, torch.Tensor) else x

    starts = tuple(map(twice, start)) if isinstance(start, tuple) else twice(start)
    return rt.minimize_batch(cost, starts, manifold, in_dims=None, **options)[1]


both_functions = pytest.mark.parametrize("solve", [rt.minimize, as_a_batch], ids=["one", "batch"])


def gradient(output, *inputs):
    return torch.autograd.grad(output, inputs, retain_graph=True)
