"""The geometry inside a cost, under `torch.func`."""

import pytest
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import CASES, having
from helpers.problems import F64, randn

METHODS = [(case, name) for name in ("exp", "log", "squared_dist") for case in having(name)]
METHODS += [(case, "dist") for case in having("squared_dist")] + [
    (case, "project") for case in CASES
]

# Forward mode loads a part of torch that uses its own deprecated scripting.
# And torch 2.6 maps matrix_exp by a loop, of which it warns.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script", "ignore:.*matrix_exp")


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
    assert_close(jvp(vmap(cost), (ys, xs), (us, 0 * us))[1], rates, rtol=1e-5, atol=1e-7)
    with forward_ad.dual_level(), torch.no_grad():
        rate = forward_ad.unpack_dual(cost(forward_ad.make_dual(others[0], steps[0]), points[0]))[1]
    assert_close(rate, rates[0], rtol=1e-5, atol=1e-7)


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


SECOND_DERIVATIVES = {
    "hessian": hessian,
    "reverse twice": lambda f: jacrev(jacrev(f)),
    "reverse over forward": lambda f: jacrev(jacfwd(f)),
    "forward twice": lambda f: jacfwd(jacfwd(f)),
}


@pytest.mark.parametrize("twice", SECOND_DERIVATIVES.values(), ids=SECOND_DERIVATIVES)
def test_second_derivatives_of_a_distance_at_repeated_eigenvalues(twice):
    def cost(logs):
        return rt.SymmetricPositiveDefinite().squared_dist(
            torch.eye(3, dtype=F64), logs.exp().diag()
        )

    assert_close(twice(cost)(torch.zeros(3, dtype=F64)), 2 * torch.eye(3, dtype=F64))


@pytest.mark.parametrize("twice", SECOND_DERIVATIVES.values(), ids=SECOND_DERIVATIVES)
@pytest.mark.parametrize("layout", [Tensor.to_dense, Tensor.to_sparse])
def test_a_quadratic_form_under_transforms(layout, twice):
    matrix, xs = randn(4, 4), randn(3, 4, 2, seed=1)
    form, both = rt.QuadraticForm(layout(matrix)), matrix + matrix.T
    assert_close(vmap(form)(xs), (xs * (matrix @ xs)).sum((1, 2)))
    assert_close(vmap(grad(form), in_dims=2)(xs.movedim(0, 2)), both @ xs)
    assert_close(vmap(lambda t: t * form(xs[0]))(xs), xs * form(xs[0]))
    assert_close(twice(form)(xs[0, :, 0]), both)


def nearest_unit_vector(target, solve=rt.minimize):
    start = torch.ones_like(target)
    return solve(lambda x, t: -(x * t).sum(), start, rt.Sphere(), args=(target,)).point


@pytest.mark.parametrize(("solve", "shape"), [(rt.minimize, (3,)), (rt.minimize_batch, (2, 3))])
def test_reverse_mode_transforms_go_through_a_solve(solve, shape):
    target = randn(*shape)
    expected = jacrev(rt.Sphere().project)(target)
    assert_close(jacrev(nearest_unit_vector)(target, solve), expected)
    total = grad(lambda t: nearest_unit_vector(t, solve).sum())(target)
    assert_close(total, expected.flatten(0, target.ndim - 1).sum(0))


@pytest.mark.parametrize("solve", [rt.minimize, rt.minimize_batch])
def test_a_transformed_tensor_that_the_cost_closes_over_is_refused(solve):
    def layer(target):
        return solve(
            lambda x: (x @ target).sum(), torch.ones(2, 3, dtype=F64), rt.Sphere()
        ).loss.sum()

    with pytest.raises(RuntimeError, match="through `args`"):
        grad(layer)(randn(3))


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (jacfwd, "no forward-mode"),
        (lambda f: jacrev(jacrev(f)), "Second derivatives"),
        (lambda f: lambda t: vmap(f)(t[None]), "Use minimize_batch"),
    ],
)
def test_other_transforms_of_a_solve_are_refused(transform, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        transform(nearest_unit_vector)(randn(3))
