"""`eigh` never gets more matrices than CUDA's takes."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchrtr as rt
from torchrtr._support import factorizations as _factorizations

from helpers.cases import having, over
from helpers.problems import randn


class LargestStack(TorchDispatchMode):
    """Sees the kernel's own argument, with the axes that `vmap` hides."""

    matrices = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_pinv = op.overloadpacket is torch.ops.aten.linalg_pinv and kwargs.get("hermitian")
        if op.overloadpacket is torch.ops.aten._linalg_eigh or is_pinv:
            self.matrices = max(self.matrices, args[0].shape[:-2].numel())
        return op(*args, **kwargs)


def in_pieces_of_two(compute):
    with pytest.MonkeyPatch.context() as patch, LargestStack() as largest:
        patch.setattr(_factorizations, "_MOST_MATRICES", 2)
        result = compute()
    assert largest.matrices <= 2
    return result


def test_forty_thousand_distances():
    scales = torch.linspace(1, 2, 40_000)
    with LargestStack() as largest:
        found = rt.SymmetricPositiveDefinite().dist(scales.view(-1, 1, 1), torch.eye(1))
    assert 0 < largest.matrices < 32_000
    assert_close(found, scales.log())


@over([case for case in having("squared_dist") if case.manifold._point_ndim == 2])
def test_pieces_change_no_distance_and_no_derivative(case):
    x = torch.stack([case.point()] * 3)
    y = case.manifold.retract(x, 0.4 * torch.stack([case.tangent(x[0], k) for k in range(3)]))

    def derivatives():
        leaf = y.clone().requires_grad_()
        value = case.manifold.squared_dist(x, leaf).sum()
        (slope,) = torch.autograd.grad(value, leaf, create_graph=True)
        return value, slope, torch.autograd.grad(slope, leaf, y - x)

    assert_close(in_pieces_of_two(derivatives), derivatives())


@pytest.mark.parametrize("outer", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_axes_that_vmap_hides_are_cut_too(outer):
    spd = rt.SymmetricPositiveDefinite()
    x, y = spd.random(2, 5, 3, 3, dtype=torch.float64)

    def hessians():
        return torch.func.vmap(outer(torch.func.grad(spd.squared_dist)))(x, y)

    assert_close(in_pieces_of_two(hessians), hessians())


def test_a_stack_of_doubly_stochastic_matrices():
    data = randn(5, 3, 3).exp()
    assert_close(
        in_pieces_of_two(lambda: rt.DoublyStochastic().project(data)),
        rt.DoublyStochastic().project(data),
    )


def test_a_batch_of_problems():
    weights = randn(5, 3)
    found = in_pieces_of_two(
        lambda: rt.minimize_batch(torch.dot, torch.ones_like(weights), rt.Sphere(), args=(weights,))
    )
    assert_close(found.loss, -weights.norm(dim=1))
