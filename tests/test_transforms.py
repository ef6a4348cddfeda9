"""The geometry inside a cost, under `torch.func`."""

import pytest
import torch
from torch.func import grad, vmap
from torch.testing import assert_close

import torchrtr as rt

from cases import CASES, having
from problems import F64, randn

METHODS = [(case, name) for name in ("exp", "log", "squared_dist") for case in having(name)]
METHODS += [(case, "dist") for case in having("squared_dist")] + [
    (case, "project") for case in CASES
]


@pytest.mark.parametrize(("case", "name"), METHODS, ids=str)
def test_vmap_and_grad_agree_with_a_loop_and_with_differences(case, name):
    manifold, points = case.manifold, [case.point(seed) for seed in range(3)]
    steps = [0.3 * case.tangent(x) for x in points]
    if name == "project":
        others = [x + 0.02 * x.abs() * randn(*x.shape, seed=4, dtype=x.dtype) for x in points]
    else:
        others = steps if name == "exp" else list(map(manifold.retract, points, steps))

    def cost(y, x):
        result = manifold.project(y) if name == "project" else getattr(manifold, name)(x, y)
        return (result.real + 1).sin().sum()

    xs, ys, us = torch.stack(points), torch.stack(others), torch.stack(steps)
    assert_close(vmap(cost)(ys, xs), torch.stack(list(map(cost, others, points))))
    gradients = vmap(grad(cost))(ys, xs)
    rates = (vmap(cost)(ys + 1e-5 * us, xs) - vmap(cost)(ys - 1e-5 * us, xs)) / 2e-5
    assert_close((gradients.conj() * us).real.flatten(1).sum(1), rates, rtol=1e-5, atol=1e-7)
    ys.requires_grad_()
    assert_close(torch.autograd.grad(vmap(cost)(ys, xs).sum(), ys)[0], gradients)


def test_the_projection_onto_a_level_set_has_the_spheres_two_derivatives():
    x = randn(4)
    hessians = [
        torch.autograd.functional.hessian(lambda y, m=m: m.project(y)[0] ** 3, x)
        for m in (rt.LevelSet(lambda y: y @ y - 1), rt.Sphere())
    ]
    assert_close(*hessians)


def test_a_copy_that_is_not_finite_spoils_no_other_retraction():
    x = rt.Stiefel().random(3, 4, 2, dtype=F64)
    steps = torch.zeros_like(x)
    steps[1] = torch.nan
    moved = rt.Stiefel().retract(x, steps)
    assert_close(moved[::2], x[::2])
    assert moved[1].isnan().all()
