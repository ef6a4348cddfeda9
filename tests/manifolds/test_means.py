"""`mean` and `cdist`, against closed forms, `dist` and finite differences."""

import math
from dataclasses import replace

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.manifolds._formulas import karcher, mean, pairs

from helpers.cases import Case, both_precisions, having, over
from helpers.problems import F64, randn

SPD, SPHERE, BALL = rt.SymmetricPositiveDefinite(), rt.Sphere(), rt.PoincareBall()
# Stacking adds a first axis, so a sphere's own is counted from the end.
WITH_LOG = [
    replace(case, manifold=rt.Sphere(-2)) if case.manifold == rt.Sphere(0) else case
    for case in having("log")
]
KINDS = list({type(case.manifold): case for case in reversed(WITH_LOG)}.values())
FEW = [Case(SPD, (2, 2), 3), Case(SPHERE, (3,), 2), Case(BALL, (2,), 2)]
seeds = st.integers(0, 2**20)


def cloud(case, count=4, length=0.4):
    x = case.point()
    return torch.stack([case.manifold.exp(x, length * case.tangent(x, k)) for k in range(count)])


def covariances(count, size, spread, seed=0):
    """Their eigenvalues are exp(spread · noise)."""
    turns = torch.linalg.qr(randn(count, size, size, seed=seed)).Q
    matrices = turns * (spread * randn(count, 1, size, seed=seed + 1)).exp() @ turns.mT
    return (matrices + matrices.mT) / 2


def check_two_points(case, real):
    manifold, (x, y) = case.manifold, cloud(case, 2)
    found = manifold.mean(torch.stack([x, y]).to(case.dtype(real)), torch.tensor([3, 1]))
    expected = manifold.exp(x, manifold.log(x, y) / 4)
    tolerance = 200 * torch.finfo(real).eps
    assert manifold.contains(found)
    assert_close(case.features(found.to(x)), case.features(expected), rtol=0, atol=tolerance)


@over(KINDS)
def test_the_mean_of_two_points_is_on_their_geodesic(case):
    check_two_points(case, torch.float32)


@pytest.mark.slow
@over(WITH_LOG)
def test_the_mean_is_right_in_double_precision_and_for_equal_points(case):
    check_two_points(case, F64)
    x = case.point(real=torch.float32)
    found = case.manifold.mean(x.expand(3, *x.shape))
    assert_close(case.features(found), case.features(x), rtol=1e-6, atol=1e-6)


def moving(case):
    """t ↦ what identifies the mean, as the points and their weights move."""
    points, manifold = cloud(case, 3), case.manifold
    ways = [case.tangent(point, 7 + k) for k, point in enumerate(points)]
    probe = randn(*case.features(points[0]).shape, seed=5, dtype=case.dtype())

    def curve(t):
        moved = [manifold.retract(x, t * u) for x, u in zip(points, ways, strict=True)]
        found = manifold.mean(torch.stack(moved), (t * torch.arange(3) + 1).square())
        return (probe * case.features(found)).real.sin().sum()

    return curve


def differences(curve, h=1e-4):
    low, middle, high = (curve(torch.tensor(t, dtype=F64)) for t in (-h, 0, h))
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


@pytest.mark.slow
@over([*KINDS, Case(SPD, (3, 3), 9, complex=True)])
def test_the_mean_has_two_right_derivatives(case):
    curve, t = moving(case), torch.zeros((), dtype=F64, requires_grad=True)
    (slope,) = torch.autograd.grad(curve(t), t, create_graph=True)
    found = slope, *torch.autograd.grad(slope, t)
    assert_close(found, differences(curve), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.filterwarnings("ignore:.*matrix_exp")  # Torch 2.6 maps it by a loop, and says so.
@over(FEW)
def test_the_mean_runs_under_transforms(case):
    curve, t = moving(case), torch.zeros((), dtype=F64)
    found = torch.func.jacfwd(curve)(t), torch.func.hessian(curve)(t)
    assert_close(found, differences(curve), rtol=1e-4, atol=1e-4)
    sets = cloud(case, 6).unflatten(0, (2, 3))
    assert_close(torch.vmap(case.manifold.mean)(sets), case.manifold.mean(sets, dim=1))
    table = torch.vmap(lambda x: case.manifold.cdist(x, x))(sets)
    assert_close(table, case.manifold.cdist(sets, sets))


@over(FEW)
@both_precisions
def test_equal_points_share_the_gradient(case, real):
    x = torch.eye(2, dtype=real) if case.manifold == SPD else case.point(real=real)
    points, u = x.expand(4, *x.shape).clone().requires_grad_(), case.tangent(x)
    case.manifold.mean(points).backward(u)
    assert_close(case.manifold.project_tangent(x, points.grad), u.expand_as(points) / 4)
    points.grad = None
    (table := case.manifold.cdist(points, points.clone())).sum().backward()
    assert not table.any()
    assert not points.grad.any()


@pytest.mark.parametrize(
    "manifold",
    [
        rt.Stiefel(),
        rt.Grassmann(),
        rt.PSDFixedRank(),
        rt.GeneralizedGrassmann(torch.arange(1.0, 6, dtype=F64).diag()),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_equal_matrices_have_no_distance_and_no_slope(manifold):
    points = manifold.project(randn(5, 2) + 0.1 * randn(3, 5, 2, seed=1)).requires_grad_()
    table = manifold.cdist(points, points.detach())
    assert torch.equal(table == 0, torch.eye(3, dtype=torch.bool))
    (table.trace() + manifold.dist(points, points.detach()).sum()).backward()
    assert not points.grad.any()


def test_equal_covariances_have_no_distance_and_no_slope():
    points = covariances(3, 4, 1.0, 0).requires_grad_()
    (distances := SPD.dist(points, points.detach())).sum().backward()
    assert not distances.any()
    assert not points.grad.any()


@given(seeds, st.floats(0, 2), st.integers(-12, 12))
def test_the_mean_of_covariances_has_no_slope_in_any_units(seed, spread, power):
    points, weights = covariances(6, 3, spread, seed), randn(6, seed=seed).exp()
    units = 10.0**power * torch.tensor([1e-3, 1, 1e3], dtype=F64).sqrt()
    units = units[:, None] * units
    for dtype, tolerance in ((F64, 1e-10), (torch.float32, 1e-5)):
        given = (units * points).to(dtype)
        found = SPD.mean(given, weights.to(dtype)).double() / units
        root = torch.linalg.inv(torch.linalg.cholesky(found))
        values, vectors = torch.linalg.eigh(root @ (given.double() / units) @ root.mT)
        logs = vectors * values.log()[:, None] @ vectors.mT
        assert (weights[:, None, None] * logs).sum(0).norm() < tolerance * weights.sum()


@pytest.mark.parametrize(("dtype", "spread"), [(F64, 6.0), (torch.float32, 2.5)])
def test_far_covariances_and_their_inverses_have_the_mean_identity(dtype, spread):
    points = covariances(4, 5, spread)
    points = torch.cat([points, points.inverse()]).to(dtype)
    mixing = randn(5, 5).to(dtype) / 4 + torch.eye(5)
    noise = torch.finfo(dtype).eps * torch.linalg.cond(points).max()  # That of the data itself.
    extra = covariances(1, 5, 1.0).to(dtype)
    found = SPD.mean(mixing @ points @ mixing.T)
    assert SPD.dist(found, mixing @ mixing.T) < noise
    lopsided = torch.cat([points[:4], extra])
    assert SPD.log(found := SPD.mean(lopsided), lopsided).mean(0).norm() < 1e-3 * found.norm()


def test_the_gradient_of_a_mean_of_covariances_is_right_in_float32():
    def gradients(dtype):
        inputs = covariances(8, 4, 0.7).to(dtype), torch.arange(1.0, 9, dtype=dtype)
        inputs = [each.requires_grad_() for each in inputs]
        return torch.autograd.grad(SPD.mean(*inputs), inputs, randn(4, 4).to(dtype))

    assert_close(gradients(torch.float32), gradients(F64), rtol=0, atol=1e-5, check_dtype=False)


@pytest.mark.parametrize("model", [BALL, rt.Hyperboloid()], ids=str)
def test_far_hyperbolic_points_have_a_mean_where_karchers_steps_diverge(model):
    angles = torch.arange(5, dtype=F64) * 2 * math.pi / 5
    centre = torch.tensor([0.9, 0.3], dtype=F64)
    points = BALL.mobius_add(centre, BALL.exp0(4 * torch.stack([angles.cos(), angles.sin()], 1)))
    if model != BALL:
        points, centre = BALL.to_hyperboloid(points), BALL.to_hyperboloid(centre)
    assert model.dist(model.mean(points), centre) < 1e-8


@pytest.mark.slow
def test_a_learned_curvature_gets_its_gradient_through_the_mean():
    points, c = BALL.random(4, 2, dtype=F64), torch.tensor(0.7, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda c: rt.PoincareBall(c).mean(points), c, fast_mode=True)


@over([*FEW, Case(rt.Euclidean(), (2,), 2)])
def test_a_batch_of_means_along_any_leading_axis(case):
    points, weights = cloud(case, 6).unflatten(0, (2, 3)), randn(2, 3).exp()
    rows = torch.stack(list(map(case.manifold.mean, points, weights)))
    with torch.inference_mode():
        assert_close(case.manifold.mean(points, weights, 1 - points.ndim), rows)
    assert_close(case.manifold.mean(points.transpose(0, 1), weights[1])[1], rows[1])


def test_a_sphere_along_another_axis():
    x = cloud(FEW[1], 4)
    assert_close(rt.Sphere(0).mean(x.T, dim=1), SPHERE.mean(x))
    assert_close(rt.Sphere(0).cdist(x.T, x.T[:, :2]), SPHERE.cdist(x, x[:2]))
    with pytest.raises(ValueError, match="another dim"):
        rt.Sphere(0).mean(x.T)


def on_a_circle(*degrees, size=3):
    angles = torch.tensor(degrees).deg2rad()
    return torch.stack([angles.cos(), angles.sin(), 0 * angles][:size], 1)


@pytest.mark.parametrize(
    ("manifold", "points", "weights"),
    [
        (SPHERE, torch.tensor([[0.0, 0, 1], [0, 0, -1]]), None),
        (SPHERE, torch.tensor([[0.6, 0.8], [-0.6, -0.8]], dtype=F64), [7, 3]),
        (SPHERE, on_a_circle(10, 190), None),
        (SPHERE, on_a_circle(10, 130, 250), None),
        (SPHERE, on_a_circle(10, 130, 250, size=2), None),
        (rt.ComplexCircle(), torch.tensor([1j, -1j]), None),
        (rt.SpecialOrthogonal(), torch.tensor([[1.0, 1, 1], [-1, -1, 1]]).diag_embed(), None),
        (rt.Grassmann(), torch.eye(3)[:2, :, None], None),
    ],
)
def test_a_mean_that_is_not_unique_is_refused(manifold, points, weights):
    with pytest.raises(ValueError, match="no single mean"):
        manifold.mean(points, weights)


def test_opposite_points_do_no_harm_if_others_decide():
    assert_close(SPHERE.mean(on_a_circle(0, 180, 90)), on_a_circle(90)[0])
    poles = torch.tensor([[0.0, 0, 1], [0, 0, -1]], requires_grad=True)
    assert_close(SPHERE.mean(poles, torch.tensor([1.0, 0])), poles[0])
    padded = torch.stack([2 * torch.eye(2), torch.zeros(2, 2)])
    assert_close(SPD.mean(padded, torch.tensor([True, False])), padded[0])


@pytest.mark.parametrize(
    ("case", "module"), [(FEW[0], karcher), (FEW[2], mean)], ids=["spd", "ball"]
)
def test_a_mean_that_does_not_converge_says_so(case, module, monkeypatch):
    monkeypatch.setattr(module, "_MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        case.manifold.mean(cloud(case, length=3.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: SPD.mean(x[:0]), "empty"),
        (lambda x: SPD.mean(x, torch.tensor([1.0, -1, 1])), "negative"),
        (lambda x: SPD.mean(x, torch.zeros(3)), "positive"),
        (lambda x: SPD.mean(x, torch.ones(2)), "one for each"),
        (lambda x: SPD.mean(x, 0), "write dim="),
        (lambda x: SPD.mean(x, torch.ones(3) + 1j), "real"),
        (lambda x: SPD.mean(x, dim=-1), "leading axis"),
        (lambda x: SPD.mean(x[0]), "leading axis"),
        (lambda x: SPD.mean(x / 0), "NaN"),
        (lambda x: SPD.mean(x * 0), "singular"),
        (lambda x: BALL.mean(x * 9), "not on"),
        (lambda x: SPD.cdist(x, x[0]), "add an axis"),
        (lambda x: SPD.cdist(x, x * 0), "singular"),
        (lambda x: SPD.cdist(-x, x), "singular"),
        (lambda x: SPHERE.cdist(x, x[:2]), "broadcast"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.eye(2).repeat(3, 1, 1))


@pytest.mark.parametrize("manifold", [SPD, SPHERE, rt.Sphere(-2), rt.Euclidean()], ids=str)
def test_arguments_of_another_type_are_refused(manifold):
    x = torch.eye(2).repeat(3, 1, 1)
    for other in (x.numpy(), list(x)):
        for method, arguments in (("mean", [other]), ("cdist", [x, other]), ("cdist", [other, x])):
            with pytest.raises(TypeError, match="must be a tensor"):
                getattr(manifold, method)(*arguments)
    with pytest.raises(TypeError, match="flatten"):
        manifold.mean(x, dim=(0, 1))


@pytest.mark.slow
@over(KINDS)
def test_cdist_has_the_distance_of_each_pair(case):
    manifold, points = case.manifold, cloud(case)
    while manifold.dist(points[0], points[1]).ndim:
        points = points[:, 0]
    if type(manifold) in (rt.Euclidean, rt.Positive, rt.ComplexCircle, rt.Box):
        points = points.flatten(1)
    expected = torch.tensor([[manifold.dist(x, y) for y in points] for x in points])
    assert_close(manifold.cdist(points, points), expected)
    assert_close(manifold.cdist(points[:3], points[2:]), expected[:3, 2:])


@given(st.integers(0, 7), st.integers(0, 7), st.integers(1, 150))
def test_tiles_are_bounded_and_give_torchs_table(rows, columns, entries):
    class Watched(rt.Symmetric):
        def dist(self, x, y):
            assert (x - y).numel() <= max(entries, 4)
            return super().dist(x, y)

    x, y = randn(2, 1, rows, 4), randn(3, columns, 4, seed=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pairs, "_CPU_TILE_ENTRIES", entries)
        a, b = x.unflatten(-1, (2, 2)), y.unflatten(-1, (2, 2))
        assert_close(Watched().cdist(a, b), torch.cdist(x, y))
        assert_close(Watched().cdist(a, a), torch.cdist(x, x))
    assert_close(rt.Euclidean().cdist(x, y), torch.cdist(x, y))


@over([*FEW, Case(rt.Positive(), (2,), 2)])
def test_cdist_has_the_derivatives_of_dist(case):
    def tables(t):
        points = case.manifold.retract(start, case.manifold.project_tangent(start, t * way))
        return case.manifold.cdist(points, points), case.manifold.cdist(points[:2], points[2:])

    start, t = cloud(case), torch.zeros((), dtype=F64, requires_grad=True)
    way = randn(*start.shape)
    assert torch.autograd.gradcheck(tables, t, fast_mode=True)
    assert torch.autograd.gradgradcheck(tables, t, fast_mode=True)


@pytest.mark.parametrize("spread", [0.3, 3.0])
@pytest.mark.parametrize("scale", [1e-12, 1e6])
def test_cdist_of_covariances_keeps_the_digits_of_float32(spread, scale):
    x = (scale * covariances(2, 3, spread)).float()
    y = torch.cat([x, x[:1] * (1 + 1e-6 * torch.eye(3)), x[1:] * 1000])

    def exact(a, b):
        with mpmath.workdps(40):
            a, b = mpmath.matrix(a.tolist()), mpmath.matrix(b.tolist())
            root = mpmath.cholesky(a / a[0, 0]) ** -1
            values = mpmath.eigsy(root * b * root.T / a[0, 0], eigvals_only=True)
            return float(mpmath.norm(values.apply(mpmath.log)))

    expected = torch.tensor([[exact(a, b) for b in y] for a in x])
    assert_close(SPD.cdist(x, y), expected, rtol=2e-5, atol=1e-20)


@over(FEW)
def test_autocast_and_half_precision(case):
    def outcome(points):
        points = points.detach().requires_grad_()
        results = case.manifold.mean(points), case.manifold.cdist(points, points)
        return *results, *torch.autograd.grad(results[0].sum() + results[1].sum(), points)

    expected = outcome(points := cloud(case).float())
    with torch.autocast("cpu"):
        assert_close(outcome(points), expected, rtol=0, atol=0)
    half = case.manifold.mean(points.bfloat16())
    assert case.manifold.contains(half)
    assert_close(half, expected[0].bfloat16(), rtol=0.02, atol=0.01)


def test_a_subclass_that_takes_one_point_at_a_time():
    class Stretched(rt.Manifold):
        def project(self, x):
            return x

        def project_tangent(self, x, u):
            return u

        def log(self, x, y):
            assert x.shape == y.shape == (2, 2)
            return y - x

        def squared_dist(self, x, y):
            return (x - y).square().sum()

    points = randn(3, 2, 2).requires_grad_()
    assert_close(found := Stretched().mean(points), points.mean(0))
    assert_close(torch.autograd.grad(found.sum(), points)[0], torch.full_like(points, 1 / 3))
    assert_close(Stretched().cdist(points, points), torch.cdist(*[points.flatten(1)] * 2))
    with pytest.raises(NotImplementedError, match="log"):
        rt.FixedRank(1).mean(torch.ones(2, 2, 2))
