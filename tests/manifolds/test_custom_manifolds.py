"""LevelSet, and subclasses of Manifold, against the built-in manifolds that they imitate."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr import _kernels
from torchrtr.manifolds._formulas import matrices

from helpers.cases import Frames, both_precisions, orthonormality
from helpers.optimizers import closure_optimizers, every_optimizer, gradient_optimizers
from helpers.problems import F64, randn

TWINS = {
    "sphere": (rt.LevelSet(lambda x: x @ x - 1), rt.Sphere(), (6,)),
    "scaled sphere": (rt.LevelSet(lambda x: 1e-7 * (x.norm() - 1)), rt.Sphere(), (6,)),
    "oblique": (rt.LevelSet(lambda x: x.square().sum(1) - 1), rt.Oblique(), (4, 3)),
    "stiefel": (rt.LevelSet(orthonormality), rt.Stiefel(), (5, 3)),
    "stiefel, upper half": (
        rt.LevelSet(lambda x: orthonormality(x)[tuple(torch.triu_indices(3, 3))]),
        rt.Stiefel(),
        (5, 3),
    ),
    "subclass": (Frames(), rt.Stiefel(), (5, 3)),
}


@both_precisions
@pytest.mark.parametrize("name", TWINS)
def test_same_geometry_as_the_built_in(name, real):
    custom, built_in, shape = TWINS[name]
    data, noise = randn(2, *shape, dtype=real)
    x = built_in.project(data)
    u = built_in.project_tangent(x, noise)
    assert custom.contains(x)
    assert not custom.contains(1.01 * x)
    assert_close(custom.project(data), x)
    assert_close(custom.project_tangent(x, noise), u)
    assert_close(custom.retract(x, u), built_in.retract(x, u))
    ours, theirs = (rt.ManifoldParameter(x, manifold) for manifold in (custom, built_in))
    values = [rt.lambda_min(p, lambda p=p: (noise * p**3).sum()).value for p in (ours, theirs)]
    assert values[0] == pytest.approx(values[1], rel=1e-4 if real == torch.float32 else 1e-10)


@every_optimizer
@pytest.mark.parametrize("name", ["sphere", "stiefel", "subclass"])
def test_same_iterates_as_the_built_in(make, name):
    *manifolds, shape = TWINS[name]
    ends = []
    for manifold in manifolds:
        x = rt.ManifoldParameter(randn(*shape), manifold)
        make([x]).minimize(lambda x=x: (randn(*shape, seed=1) * x**3).sum(), max_iter=3)
        ends.append(x.data)
    assert_close(*ends)


def test_projection_onto_an_ellipse_is_the_nearest_point():
    ellipse, point = (
        rt.LevelSet(lambda x: x[0] ** 2 / 9 + x[1] ** 2 - 1),
        torch.tensor([2.0, 3.0], dtype=F64),
    )
    angles = torch.linspace(0, 1.6, 200_000, dtype=F64)
    candidates = torch.stack([3 * angles.cos(), angles.sin()], dim=1)
    assert_close(
        ellipse.project(point),
        candidates[(candidates - point).norm(dim=1).argmin()],
        atol=1e-4,
        rtol=0,
    )


def test_a_linear_constraint_through_the_origin():
    x = rt.ManifoldParameter(torch.zeros(4, dtype=F64), rt.LevelSet(torch.sum))
    target = randn(4)
    result = rt.RTR([x]).minimize(lambda: (x - target).square().sum())
    assert result.lambda_min == pytest.approx(2)
    assert_close(x.data, target - target.mean())


@both_precisions
@pytest.mark.parametrize("start", [[0.6, 0.8, 0.0], [1.0, 2.0, 3.0]])
@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (lambda x: torch.stack([x @ x - 1, 2 * (x @ x - 1)]), "rank deficient"),
        (lambda x: (x @ x - 1) ** 2, "rank deficient"),
        (lambda x: torch.cat([x, x]), "rank deficient"),
        (lambda x: x @ x + 1, "did not converge|rank deficient"),
        (lambda x: x.detach().sum(), "detached"),
        (lambda x: 0.0, "must return a tensor"),
    ],
)
def test_a_bad_constraint_gets_a_clear_error(h, cause, start, real):
    with pytest.raises((ValueError, TypeError), match=cause):
        rt.ManifoldParameter(torch.tensor(start, dtype=real), rt.LevelSet(h))


def half_circle(x):
    return x[1] - (1 - x[0] ** 2).sqrt()  # NaN beyond the ends.


@closure_optimizers
@pytest.mark.slow
def test_a_projection_that_fails_is_a_rejected_step(make):
    failures = []

    def watched(x):
        failures.append(x[0].abs() > 1)
        return half_circle(x)

    x = rt.ManifoldParameter(torch.tensor([0.9, 0.19**0.5], dtype=F64), rt.LevelSet(watched))
    assert make([x]).minimize(lambda: -20 * (99 * x[0] + x[1])).converged
    assert x.tolist() == pytest.approx([99 / 9802**0.5, 1 / 9802**0.5], abs=1e-6)
    assert any(failures)


@gradient_optimizers
@pytest.mark.parametrize(
    ("manifold", "retraction"),
    [(rt.LevelSet(half_circle), None), (rt.Sphere(), lambda x, u: x + u / 0)],
)
def test_a_fixed_step_that_fails_raises_and_changes_nothing(make, manifold, retraction):
    plain, x = (
        nn.Parameter(torch.ones(2)),
        rt.ManifoldParameter(torch.tensor([0.0, 1.0]), manifold, retraction),
    )
    optimizer = make([plain, x], lr=5.0)
    with pytest.raises(ValueError, match=r"shorter steps|Lower lr"):
        optimizer.step(lambda: plain.sum() + x[0])
    assert (plain.tolist(), x.tolist()) == ([1, 1], [0, 1])
    assert not any(optimizer.state.values())


def test_a_subclass_is_a_value_and_passes_the_check():
    x = rt.ManifoldParameter(randn(4, 2, dtype=torch.complex128), Frames())
    for twin in (copy.deepcopy(x), pickle.loads(pickle.dumps(x))):
        assert (twin.manifold, twin.retraction) == (Frames(), x.retraction)
    assert rt.check_manifold(Frames(), x)


class Oblong(Frames):
    def project_tangent(self, x, u):
        lower = (x.mH @ u).tril(-1)
        return u - x @ (x.mH @ u - lower + lower.mH)


class NotNearest(Frames):
    def project(self, x):
        q, r = torch.linalg.qr(x)
        return q * r.diagonal().sign()


class Unconstrained(Frames):
    def project_tangent(self, x, u):
        return u


@pytest.mark.parametrize(
    ("manifold", "failure"),
    [
        (Oblong(), "is orthogonal"),
        (NotNearest(), "of order 2"),
        (Unconstrained(), "gradient passes"),
    ],
)
def test_the_check_finds_mistakes(manifold, failure):
    check = rt.check_manifold(manifold, randn(5, 3))
    assert not check
    assert any(line.startswith("FAILED") and failure in line for line in str(check).splitlines())


def test_a_projector_without_a_graph_is_refused_unless_it_is_flat():
    class Detached(Frames):
        def project_tangent(self, x, u):
            return super().project_tangent(x.detach(), u)

    class Centred(rt.Manifold):
        def project(self, x):
            return x - x.mean()

        def project_tangent(self, x, u):
            return u - u.mean()

    x, y = (rt.ManifoldParameter(randn(5, 3), manifold) for manifold in (Detached(), Centred()))
    with pytest.raises(ValueError, match="cannot be differentiated"):
        rt.lambda_min(x, lambda: (x**3).sum())
    assert rt.lambda_min(y, lambda: y.square().sum()).value == pytest.approx(2)


def test_a_subclass_has_random_points():
    x = Frames().random(5, 2, dtype=F64)
    assert_close(x.T @ x, torch.eye(2, dtype=F64))
    assert not torch.equal(x, Frames().random(5, 2, dtype=F64))


def test_a_subclass_is_stacked_unless_it_overrides_a_formula(monkeypatch):
    class Renamed(rt.Stiefel):
        def describe(self):
            return "frames"

    class ForOneMatrix(rt.Stiefel):
        def project_tangent(self, x, u):
            return u - x @ (x.T @ u + u.T @ x) / 2

    monkeypatch.setattr(_kernels, "native", None)  # They would take the plain Stiefel's steps.
    gram, shapes, ends = matrices.gram_error, {}, []
    for manifold in (rt.Stiefel(), Renamed(), ForOneMatrix()):
        frames = [rt.ManifoldParameter(randn(5, 2, seed=seed), manifold) for seed in range(3)]
        seen = shapes[type(manifold)] = []
        with monkeypatch.context() as patch:
            patch.setattr(matrices, "gram_error", lambda y, s=seen: s.append(y.ndim) or gram(y))
            rt.RiemannianSGD(frames, 0.1).step(lambda f=frames: (torch.stack(f) ** 3).sum())
        ends.append(torch.stack(frames))
    assert shapes == {rt.Stiefel: [3], Renamed: [3], ForOneMatrix: [2, 2, 2]}
    assert_close(ends[1:], ends[:1] * 2)
