"""Manifolds of a user's that bring their own metric, against built-in ones with the same."""

import pytest
import torch
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import every_optimizer
from helpers.problems import F64, randn, symmetric


class Ball(rt.Manifold):
    def project(self, x):
        return rt.PoincareBall().project(x)

    def project_tangent(self, x, u):
        return u

    def inner(self, x, u, v):
        return 4 * (u * v).sum(-1) / (1 - (x * x).sum(-1)) ** 2


class Covariances(rt.Manifold):
    def project(self, x):
        return rt.SymmetricPositiveDefinite().project(x)

    def project_tangent(self, x, u):
        return (u + u.mH) / 2

    def inner(self, x, u, v):
        return torch.trace(torch.linalg.solve(x, u) @ torch.linalg.solve(x, v)).real


class Probabilities(rt.Manifold):
    """Its tangent projection is orthogonal in its own metric, and not in the Euclidean one."""

    def project(self, x):
        return x.abs() / x.abs().sum()

    def project_tangent(self, x, u):
        return u - x * u.sum()

    def inner(self, x, u, v):
        return (u * v / x).sum()


class Canonical(rt.Stiefel):
    def inner(self, x, u, v):
        return (u * (v - x @ (x.mT @ v) / 2)).sum((-2, -1))


TWINS = [
    (Ball(), rt.PoincareBall(), (4, 3), F64),
    (Covariances(), rt.SymmetricPositiveDefinite(), (3, 3), F64),
    (Covariances(), rt.SymmetricPositiveDefinite(), (2, 2), torch.complex128),
    (Probabilities(), rt.Simplex(), (4,), F64),
]


@pytest.mark.parametrize(("own", "built_in", "shape", "dtype"), TWINS, ids=str)
def test_the_gradient_and_the_spectrum_are_those_of_the_built_in_twin(own, built_in, shape, dtype):
    start, weights, found = built_in.random(*shape, dtype=dtype), randn(*shape, dtype=dtype), []
    for manifold in (own, built_in):
        x = rt.ManifoldParameter(start, manifold)

        def cost(x=x):
            return (weights * x).real.sin().sum()

        ends = rt.lambda_min([x], cost).value, rt.lambda_min([x], lambda: -cost()).value
        rt.RiemannianSGD([x], lr=1e-7).step(cost)
        found.append((ends, (x.data - start) / 1e-7))
    assert_close(*found, rtol=1e-5, atol=1e-6)
    assert (check := rt.check_manifold(own, start)), str(check)


@every_optimizer
def test_every_optimizer_descends_in_the_canonical_metric(make):
    matrix, _ = symmetric([1, 2, 3.5, 4, 4.4])
    x = rt.ManifoldParameter(randn(5, 2), Canonical())
    result = make([x]).minimize(lambda: (x * (matrix @ x)).sum(), max_iter=150)
    assert result.loss == pytest.approx(3, abs=1e-3)


def test_the_canonical_gradient_is_that_of_edelman_arias_and_smith():
    x, slope = rt.ManifoldParameter(randn(5, 2), Canonical()), randn(5, 2, seed=1)
    start = x.detach().clone()
    rt.RiemannianSGD([x], lr=1e-8).step(lambda: (slope * x).sum())
    assert_close((start - x.data) / 1e-8, slope - start @ slope.T @ start, rtol=1e-5, atol=1e-6)
    assert (check := rt.check_manifold(Canonical(), start)), str(check)


def test_batches_and_gradients_through_a_solve():
    targets = (0.3 * randn(3, 2)).requires_grad_()
    many = rt.minimize_batch(
        lambda x, t: (x - t).square().sum(), 0 * targets.data, Ball(), args=(targets,)
    )
    assert_close(many.point, targets)
    assert_close(torch.autograd.grad(many.point.sum(), targets)[0], torch.ones_like(targets))


@pytest.mark.parametrize(
    ("inner", "size", "message"),
    [
        (lambda x, u, v: u[0] * v[0] - u[1] * v[1], 2, "is no metric"),
        (lambda x, u, v: u @ v + u[0] * v[1], 2, "is no metric"),
        (lambda x, u, v: 2 * u @ v, 5000, "a value for each"),
    ],
)
def test_what_cannot_serve_as_a_metric_is_refused(inner, size, message):
    manifold = type("Odd", (rt.Euclidean,), {"inner": staticmethod(inner)})()
    x = rt.ManifoldParameter(torch.ones(size), manifold)
    with pytest.raises(ValueError, match=message):
        rt.RTR([x]).step(x.sum)
