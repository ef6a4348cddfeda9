"""The operations of hyperbolic layers, and a curvature that is learned."""

import copy
import math

import mpmath
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions
from helpers.problems import F64, randn

curvatures = pytest.mark.parametrize("c", [1.0, 0.2, 7.0])


def textbook_sum(x, y, c):
    with mpmath.workdps(50):
        x, y = mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist())
        xy, xx, yy = (c * mpmath.fdot(a, b) for a, b in ((x, y), (x, x), (y, y)))
        total = ((1 + 2 * xy + yy) * x + (1 - xx) * y) / (1 + 2 * xy + xx * yy)
        return torch.tensor([float(entry) for entry in total], dtype=F64)


@curvatures
@both_precisions
@pytest.mark.parametrize("radius", [0.0, 0.5, 0.999])
def test_mobius_addition_up_to_the_rim(c, real, radius):
    x = radius / c**0.5 * rt.Sphere().random(3, dtype=real)
    for y in (x.flip(0) / 2, -x + 1e-5):
        found = rt.PoincareBall(c).mobius_add(x, y)
        tolerance = 10 * torch.finfo(real).eps / (1 - radius)
        assert_close(found.double(), textbook_sum(x, y, c), rtol=0, atol=tolerance)


@curvatures
def test_scaling_and_linear_layers(c):
    ball, matrix = rt.PoincareBall(c), randn(2, 3)
    x = ball.random(5, 3, dtype=F64)
    assert_close(ball.mobius_scale(3, x), ball.mobius_add(x, ball.mobius_add(x, x)))
    image, lengths = x @ matrix.T, c**0.5 * x.norm(dim=1, keepdim=True)
    ratio = c**0.5 * image.norm(dim=1, keepdim=True) / lengths
    expected = (ratio * lengths.atanh()).tanh() * rt.Sphere().project(image) / c**0.5
    assert_close(ball.mobius_matvec(matrix, x), expected)
    assert_close(ball.mobius_matvec(matrix.expand(5, 2, 3), x), expected)
    assert ball.contains(ball.mobius_matvec(1e6 * matrix, x))
    origin = torch.zeros(3, dtype=F64)
    slope = torch.autograd.functional.jacobian(lambda x: ball.mobius_matvec(matrix, x), origin)
    assert_close(slope, matrix)


@curvatures
def test_the_distance_to_a_plane_is_the_least_distance_to_its_points(c):
    ball, normal = rt.PoincareBall(c), randn(3)
    x, p = ball.random(2, 3, dtype=F64)
    within = rt.AffineSubspace(normal[None], torch.zeros(1, dtype=F64))
    nearest = rt.minimize(lambda u: ball.dist(ball.exp(p, u), x), 0 * p, within)
    assert_close(ball.dist_to_plane(x, p, normal), nearest.loss)
    assert ball.dist_to_plane(x, p, normal, signed=True) * (ball.log(p, x) @ normal) > 0


@curvatures
def test_the_maps_between_the_models_and_at_the_origin(c):
    ball, hyperboloid, u = rt.PoincareBall(c), rt.Hyperboloid(c), randn(2, 3) / c**0.5 / 2
    x = ball.exp0(u)
    lifted = ball.to_hyperboloid(x)
    assert hyperboloid.contains(lifted)
    assert_close(ball.dist(0 * x, x), 2 * u.norm(dim=1))
    assert_close(ball.log0(x), u)
    assert_close(hyperboloid.dist(*lifted), ball.dist(*x))
    assert_close(hyperboloid.to_ball(lifted), x)
    assert_close(hyperboloid.log0(lifted)[:, 1:], 2 * u)
    assert_close(hyperboloid.exp0(hyperboloid.log0(lifted)), lifted)


@pytest.mark.parametrize("model", [rt.PoincareBall, rt.Hyperboloid])
def test_every_formula_is_differentiable_in_the_curvature(model):
    a, b, noise = 0.2 * randn(3, 4)

    def formulas(c):
        manifold = model(c)
        x, y = manifold.project(a), manifold.project(b)
        u = manifold.project_tangent(x, noise)
        values = [getattr(manifold, name)(x, y) for name in ("log", "dist", "squared_dist")]
        values += [getattr(manifold, name)(x, y, u) for name in ("transport", "parallel_transport")]
        values += [manifold.exp(x, u), manifold.inner(x, u, u), manifold.exp0(u), manifold.log0(x)]
        values += [manifold.to_hyperboloid(a), manifold.to_ball(b)]
        if model is rt.PoincareBall:
            values += [
                manifold.mobius_add(x, y),
                manifold.mobius_scale(2, x),
                manifold.project(9 * a),
            ]
            values += [manifold.mobius_matvec(randn(2, 4), x), manifold.dist_to_plane(x, y, u)]
        return torch.cat([value.flatten() for value in values])

    c = torch.tensor([0.7], dtype=F64, requires_grad=True)
    assert gradcheck(formulas, c)
    assert_close(torch.func.jacrev(formulas)(c), torch.autograd.functional.jacobian(formulas, c))


def test_a_curvature_is_learned_through_one_manifold_object():
    c = rt.ManifoldParameter(torch.ones((), dtype=F64), rt.Positive())
    ball, u = rt.PoincareBall(c), randn(2, 6, 2)
    truth = rt.PoincareBall(0.3).dist(*rt.PoincareBall(0.3).exp0(u))
    assert rt.RTR([c]).minimize(lambda: (ball.dist(*ball.exp0(u)) - truth).square().sum()).converged
    assert c.item() == pytest.approx(0.3)
    twin_c, twin = copy.deepcopy((c, ball))
    assert twin.c is twin_c


def test_a_parameter_does_not_follow_a_learned_curvature():
    c = nn.Parameter(torch.tensor(2.0))
    with pytest.warns(UserWarning, match="keep it at c = 1"):
        x = rt.ManifoldParameter(torch.zeros(2), ball := rt.PoincareBall(c))
    c.data.fill_(-1)
    assert x.manifold == rt.PoincareBall(2.0)
    with pytest.raises(ValueError, match="must be positive"):
        ball.dist(x, x)


def test_points_outside_and_normals_of_any_size():
    ball, x, origin = rt.PoincareBall(), torch.tensor([0.1, 0.2, 0.3]), torch.zeros(3)
    assert ball.dist(10 * x, x).isnan()
    for size in (1e-25, 1e20):
        assert_close(ball.dist_to_plane(x, origin, size * x), ball.dist(x, origin))
    ball.dist_to_plane(
        x, origin, normal := torch.zeros(3, requires_grad=True), signed=True
    ).backward()
    assert normal.grad.norm() < 1


IN_THE_CURVATURE = {
    "dist": lambda m, x, y, u: m.dist(x, y),
    "exp": lambda m, x, y, u: m.exp(x, u),
    "log": lambda m, x, y, u: m.log(x, y),
    "exp0": lambda m, x, y, u: m.exp0(u),
    "log0": lambda m, x, y, u: m.log0(x),
    "inner": lambda m, x, y, u: m.inner(x, u, u),
    "project_tangent": lambda m, x, y, u: m.exp(x, 0 * u) + u,
    "transport": lambda m, x, y, u: m.transport(x, y, u),
    "parallel_transport": lambda m, x, y, u: m.parallel_transport(x, y, u),
    "to_ball": lambda m, x, y, u: m.to_ball(x),
}
IN_THE_BALLS_CURVATURE = IN_THE_CURVATURE | {
    "to_ball": lambda m, x, y, u: m.to_ball(m.to_hyperboloid(x)) + m.to_hyperboloid(x)[1:],
    "mobius_add": lambda m, x, y, u: m.mobius_add(x, y),
    "mobius_scale": lambda m, x, y, u: m.mobius_scale(1.7, x),
    "mobius_matvec": lambda m, x, y, u: m.mobius_matvec(torch.stack([y, u]), x),
    "dist_to_plane": lambda m, x, y, u: m.dist_to_plane(x, y, u),
}


@pytest.mark.parametrize("c", [1e-8, 1e-6, 1e-4, 0.03])
@pytest.mark.parametrize("model", [rt.PoincareBall, rt.Hyperboloid])
def test_the_float32_gradient_in_a_small_curvature_matches_differences(model, c):
    def value(formula, c, dtype):
        manifold = model(c)
        x, y, u = torch.tensor([[0.1, 0.3, 0.2], [0.4, -0.1, 0.5], [0, 0.7, -0.4]], dtype=dtype)
        x, y = manifold.project(x), manifold.project(y)
        # The last entry: on the hyperboloid the first is near 1/√c, and would hide the others.
        return formula(manifold, x, y, manifold.project_tangent(x, u)).flatten()[-1]

    formulas = IN_THE_BALLS_CURVATURE if model is rt.PoincareBall else IN_THE_CURVATURE
    for name, formula in formulas.items():
        above, below = (value(formula, c * share, torch.float64) for share in (1.01, 0.99))
        learned = torch.tensor(c, requires_grad=True)
        (slope,) = torch.autograd.grad(value(formula, learned, torch.float32), learned)
        expected = (above - below).item() / (0.02 * c)
        assert slope.item() == pytest.approx(expected, rel=1e-3, abs=1e-5), name


def train_with_a_ball(net, optimizers):
    for _ in range(2):
        points = net.ball.exp0(net(torch.ones(2, 3).tril()))
        net.ball.dist(*points).backward()
        for optimizer in optimizers:
            optimizer.step()


@pytest.mark.parametrize("make", [rt.RiemannianAdam, torch.optim.Adam])
def test_a_curvature_that_only_the_manifold_holds_is_reported_once(make):
    net = torch.nn.Linear(3, 3)
    net.ball = rt.PoincareBall(torch.nn.Parameter(torch.ones(())))
    with pytest.warns(UserWarning, match="self.c = c") as caught:
        train_with_a_ball(net, [make(net.parameters())])
    assert len(caught) == 1


@pytest.mark.parametrize("holder", ["module", "parent", "optimizer", "second optimizer"])
def test_a_curvature_that_is_listed_elsewhere_is_trained_without_a_warning(holder):
    net, c = torch.nn.Linear(3, 3), torch.nn.Parameter(torch.ones(()))
    net.ball, parent = rt.PoincareBall(c), torch.nn.Sequential(net)
    if holder in ("module", "parent"):
        (net if holder == "module" else parent).c = c
    lists = [[*parent.parameters(), *[c] * (holder == "optimizer")]]
    lists += [[c]] * (holder == "second optimizer")
    train_with_a_ball(net, [torch.optim.Adam(each) for each in lists])
    assert c != 1


@pytest.mark.parametrize("c", [1.0, 0.3])
@pytest.mark.parametrize("shapes", [((3, 1, 2), (3, 4, 2)), ((4, 2), (2,)), ((2,), (2,))])
def test_the_balls_written_gradient_agrees_with_finite_differences(c, shapes):
    ball = rt.PoincareBall(c)
    x, y = (ball.random(shape, dtype=torch.float64).requires_grad_() for shape in shapes)
    assert torch.autograd.gradcheck(ball.dist, (x, y), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: ball.dist(x, x / 2 + y / 4), x, fast_mode=True)
    assert torch.autograd.gradcheck(lambda y: ball.dist(x.detach(), y), y, fast_mode=True)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.500001), (1e-12, 3e-12), (-0.999, 0.99), (0.3, 0.3)])
def test_the_balls_distance_keeps_the_digits_of_float32(a, b):
    x, y = (torch.tensor([each, 0.0], requires_grad=True) for each in (a, b))
    (distance := rt.PoincareBall().dist(x, y)).backward()
    a, b = x[0].item(), y[0].item()
    assert distance.item() == pytest.approx(2 * (math.atanh(b) - math.atanh(a)), rel=1e-5, abs=0)
    assert x.grad.tolist() == pytest.approx([-2 * (a < b) / (1 - a * a), 0], rel=1e-4)
