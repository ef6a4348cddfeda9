"""Geometry at cut loci, at repeated singular values and under ill-conditioning."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import CASES, both_precisions, every_case, having, over
from helpers.problems import F64, randn, symmetric

SPD, ROTATIONS = rt.SymmetricPositiveDefinite(), rt.SpecialOrthogonal()
STACKABLE = [case for case in CASES if case.manifold.can_stack() or hasattr(case.manifold, "B")]


def close(actual, expected, roundings, real):
    tolerance = roundings * torch.finfo(real).eps
    assert_close(actual.detach().to(expected.dtype), expected, rtol=0, atol=tolerance)


def spin(angles, size, seed):
    """A skew matrix that turns random planes by these angles."""
    blocks = [angle * torch.tensor([[0, -1], [1, 0]], dtype=F64) for angle in angles]
    frame = rt.Stiefel().random(size, 2 * len(angles), dtype=F64, generator=torch.manual_seed(seed))
    return frame @ torch.block_diag(*blocks) @ frame.T


def exact_exp(matrix):
    with mpmath.workdps(40):
        return torch.tensor(np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), float))


@both_precisions
@pytest.mark.parametrize(
    ("size", "others"), [(2, []), (3, []), (4, [0.0]), (5, [2.5]), (6, [1, 1])]
)
@pytest.mark.parametrize("digits", [0, 0.3, 0.6, 0.8])
def test_rotations_up_to_half_a_turn(real, size, others, digits):
    log = spin([math.pi - torch.finfo(real).eps ** digits, *others], size, seed=size)
    x, y = torch.eye(size, dtype=real, requires_grad=True), exact_exp(log).to(real)
    close(ROTATIONS.log(x, y), log, 100, real)
    close(squared := ROTATIONS.squared_dist(x, y), log.square().sum(), 300, real)
    close(ROTATIONS.project_tangent(x, *torch.autograd.grad(squared, x)), -2 * log, 300, real)


@pytest.mark.parametrize(
    ("manifold", "size"), [(ROTATIONS, 3), (ROTATIONS, 4), (rt.SpecialEuclidean(), 4)], ids=str
)
def test_thousands_of_random_pairs_in_float32(manifold, size):
    x, y = manifold.random(2, 5000, size, size)
    assert_close(manifold.exp(x, manifold.log(x, y)), y, rtol=0, atol=2e-5)
    (gradient,) = torch.autograd.grad(manifold.squared_dist(x.requires_grad_(), y).sum(), x)
    assert_close(manifold.project_tangent(x, gradient), -2 * manifold.log(x, y), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("size", "angles"), [(3, [3.1]), (4, [3.1, 0.5]), (4, [2.8, 2.8]), (4, [1, 1]), (5, [3.1413])]
)
def test_the_logarithm_of_a_rotation_has_two_derivatives(size, angles):
    x, y = torch.eye(size, dtype=F64), exact_exp(spin(angles, size, seed=1))
    turns = torch.stack([spin([1.0], size, seed) for seed in (2, 3)])

    def log(t):
        return ROTATIONS.log(x, y @ torch.matrix_exp((t[:, None, None] * turns).sum(0)))

    t = torch.zeros(2, dtype=F64, requires_grad=True)
    assert gradcheck(log, t, atol=1e-7)
    assert gradgradcheck(log, t)


def test_the_unitary_logarithm():
    x, y = rt.Stiefel().random(2, 4, 4, dtype=torch.complex128)
    log = torch.from_numpy(scipy.linalg.logm((x.mH @ y).numpy()))
    assert_close(rt.Stiefel().log(x, y), x @ log)
    assert_close(rt.Stiefel().dist(x, y), log.norm())


def test_no_path_joins_the_two_components():
    with pytest.raises(ValueError, match="determinants differ"):
        rt.Stiefel().dist(torch.eye(2), torch.eye(2).flip(0))


@pytest.mark.parametrize("shape", [(3, 2), (5, 2), (7, 3), (4, 3), (40, 8)])
@pytest.mark.parametrize("length", [1.0, 2.0, 2.7])
@pytest.mark.slow
def test_the_stiefel_logarithm_far_away(shape, length):
    stiefel, x = rt.Stiefel(), rt.Stiefel().random(3, *shape, dtype=F64)
    u = stiefel.project_tangent(x, randn(3, *shape))
    u = length * u / torch.linalg.matrix_norm(u, keepdim=True)
    y = stiefel.exp(x, u)
    assert_close(stiefel.log(x, y), u)
    (gradient,) = torch.autograd.grad(stiefel.squared_dist(x.requires_grad_(), y).sum(), x)
    assert_close(stiefel.project_tangent(x, gradient), -2 * u)


@both_precisions
@pytest.mark.parametrize("others", [[0.0, 0.0], [1.5, 1.5], [0.7, 1e-4]])
@pytest.mark.parametrize("digits", [0.1, 0.4, 0.8])
def test_subspaces_up_to_a_right_angle(real, others, digits):
    grassmann, frame = rt.Grassmann(), rt.Stiefel().random(7, 6, dtype=F64)
    angles = torch.tensor([math.pi / 2 - torch.finfo(real).eps ** digits, *others], dtype=F64)
    x, away = frame.chunk(2, 1)
    y = ((x * angles.cos() + away * angles.sin()) @ rt.Stiefel().random(3, 3, dtype=F64)).to(real)
    x = x.to(real).requires_grad_()
    close(grassmann.log(x, y), away * angles, 200, real)
    close(squared := grassmann.squared_dist(x, y), angles @ angles, 100, real)
    gradient = grassmann.project_tangent(x, *torch.autograd.grad(squared, x))
    close(gradient, -2 * away * angles, 400, real)


def test_nearly_opposite_phases_have_a_logarithm():
    x = rt.ComplexCircle().random(1000)
    assert_close(rt.ComplexCircle().log(x, -x * (1 + 3e-7j)).abs(), torch.full((1000,), math.pi))


def degenerate_points(case):
    """Multiples of a point and of the identity, whose singular values repeat."""
    x, manifold = case.point(), case.manifold
    identity = torch.eye(*x.shape[-2:], dtype=x.dtype).expand_as(x) if x.ndim > 1 else x
    if isinstance(manifold, rt.FixedRank):
        return [x, identity * torch.where(torch.arange(x.shape[-1]) < manifold.rank, 2, 0.5)]
    if isinstance(manifold, rt.SymmetricPositiveDefinite):
        return [identity, identity * torch.where(torch.arange(x.shape[-1]) < 1, 2, -1)]
    return [x] if isinstance(manifold, rt.PoincareBall) else [x, 2 * x]


@pytest.mark.slow
@every_case
def test_a_projection_has_two_right_derivatives_at_repeated_singular_values(case):
    directions = 0.1 * randn(2, *case.shape, dtype=case.dtype())
    weights = randn(*case.shape, seed=1, dtype=case.dtype())
    for x in degenerate_points(case):

        def value(t, x=x):
            moved = x + t[0] * directions[0] + t[1] * directions[1]
            return (weights * case.manifold.project(moved)).real.sum()

        t = torch.zeros(2, dtype=F64, requires_grad=True)
        assert gradcheck(value, t, eps=1e-5, atol=1e-6)
        assert gradgradcheck(value, t, eps=1e-5)


@over([case for case in CASES if not isinstance(case.manifold, rt.LevelSet)])
def test_retractions_and_tangent_projections_have_right_derivatives(case):
    manifold, x = case.manifold, case.point()
    if isinstance(manifold, rt.FixedRank | rt.PSDFixedRank):
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        x = left * (values > 1e-9)[..., None, :] @ right
    u, noise = case.tangent(x), randn(*case.shape, dtype=x.dtype)

    def value(t):
        return manifold.project_tangent(manifold.retract(x, t * u), noise).real.sin().sum()

    assert gradcheck(value, torch.zeros((), dtype=F64, requires_grad=True))


@pytest.mark.slow
@over(having("log"))
def test_the_logarithm_has_two_right_derivatives_where_points_meet(case):
    manifold, x = case.manifold, case.point()
    u, v = case.tangent(x), case.tangent(x, 2)

    def value(t):
        return manifold.log(manifold.exp(x, t * u), manifold.exp(x, t * v)).real.sin().sum()

    assert gradgradcheck(value, torch.zeros((), dtype=F64, requires_grad=True), eps=1e-4, atol=1e-5)


@over(STACKABLE)
def test_one_copy_never_affects_another(case):
    manifold, x = case.manifold, case.point()
    near = manifold.retract(x, 0.3 * case.tangent(x))
    operations = [(manifold.project, x, 3 * randn(*case.shape, dtype=x.dtype))]
    if case in having("log"):
        for neighbour in (x, manifold.retract(x, 2.2 * case.tangent(x, 2)), math.nan * x):
            operations += [
                (lambda y, f=f: f(x, y), near, neighbour)
                for f in (manifold.log, manifold.squared_dist)
            ]
    for operation, own, neighbour in operations:
        found = []
        for batch in (own[None].clone(), torch.stack([own, neighbour])):
            value = operation(batch.requires_grad_())[0]
            found.append((value, torch.autograd.grad(value.real.sin().sum(), batch)[0][0]))
        on_the_manifold = operation != manifold.project
        if on_the_manifold:  # Off it, a formula is free.
            tangent = manifold.tangent_space_at(own)
            found = [(value, tangent.gradient(gradient)) for value, gradient in found]
        assert_close(*found)


def exact_distance_and_log(x, y):
    with mpmath.workdps(60):
        root = mpmath.cholesky(mpmath.matrix(x.tolist()))
        values, vectors = mpmath.eigsy(root**-1 * mpmath.matrix(y.tolist()) * root.T**-1)
        logs = values.apply(mpmath.log)
        log = root * vectors * mpmath.diag(logs) * vectors.T * root.T
        gradient = -2 * root.T**-1 * vectors * mpmath.diag(logs) * vectors.T * root**-1
        as_tensors = (torch.tensor(np.array(each.tolist(), float)) for each in (log, gradient))
        return float(mpmath.norm(logs)), *as_tensors


@pytest.mark.parametrize(
    ("real", "digits", "accuracy"), [(torch.float32, 5, 1e-6), (F64, 8, 1e-7), (F64, 12, 1e-3)]
)
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_ill_conditioned_positive_definite_matrices(real, digits, accuracy, unit):
    frames = rt.Stiefel().random(2, 5, 5, dtype=F64)
    both = (unit * frames * torch.logspace(0, digits, 5, dtype=F64) @ frames.mT).to(real)
    x, y = (both + both.mT) / 2
    distance, log, gradient = exact_distance_and_log(x, y)
    assert SPD.dist(x, y).item() == pytest.approx(distance, rel=accuracy)
    assert (SPD.log(x, y) - log).norm() < accuracy * log.norm()
    (found,) = torch.autograd.grad(SPD.squared_dist(x.requires_grad_(), y), x)
    assert (found - gradient).norm() < accuracy * gradient.norm()


def test_an_ill_conditioned_distance_has_two_derivatives():
    x, y = (rt.ManifoldParameter(symmetric([1, 1, 1e3, 1e6], seed=seed)[0], SPD) for seed in (0, 1))
    assert rt.check_hessian([x, y], lambda: SPD.squared_dist(x, y))
    assert rt.check_hessian([x], lambda: (SPD.log(x, y.detach()) / 1e6).sin().sum())


@both_precisions
@given(seed=st.integers(0, 1000))
def test_singular_covariances_are_named(real, seed):
    signals = randn(8, 100, seed=seed).to(real)
    signals = signals - signals.mean(0)
    for pair in [(signals @ signals.T, torch.eye(8, dtype=real))[::side] for side in (1, -1)]:
        with pytest.raises(ValueError, match="singular"):
            SPD.dist(*pair)


def test_a_step_to_a_singular_matrix_is_rejected():
    t = torch.nn.Parameter(torch.tensor([9.0, 9.0]))
    result = rt.RTR([t], radius=100).minimize(
        lambda: (SPD.squared_dist(t.diag(), torch.eye(2)) + 1).sqrt()
    )
    assert (result.converged, result.loss) == (True, pytest.approx(1))


def test_the_default_retraction_crosses_many_orders_as_quickly_as_exp():
    signals = randn(20, 6, 30) * torch.logspace(0, -2, 6, dtype=F64)[:, None]
    data, counts = 1e-10 * signals @ signals.mT, []
    for retraction in (None, "exp"):
        x = rt.ManifoldParameter(torch.eye(6, dtype=F64), SPD, retraction)
        result = rt.RiemannianCG([x]).minimize(lambda x=x: SPD.squared_dist(x, data).mean())
        counts.append(result.iterations if result.converged else math.inf)
    assert counts[0] <= 1.5 * counts[1] < math.inf


@both_precisions
@pytest.mark.parametrize("spectrum", ["flat", "low rank", "equal"])
def test_a_large_matrix_is_truncated_without_a_full_svd(real, spectrum, monkeypatch):
    matrix = {
        "flat": randn(300, 250),
        "low rank": 1e-20 * randn(300, 3) @ randn(3, 250, seed=1),
        "equal": rt.Stiefel().random(300, 250, dtype=F64),
    }[spectrum]
    values, sizes, svd = torch.linalg.svdvals(matrix), [], torch.linalg.svd
    monkeypatch.setattr(
        torch.linalg, "svd", lambda a, **options: sizes.append(min(a.shape)) or svd(a, **options)
    )
    x = rt.ManifoldParameter(matrix.to(real), rt.FixedRank(3))
    assert max(sizes) < 100
    assert rt.FixedRank(3).contains(x)
    close((matrix - x).norm() / values.norm(), values[3:].norm() / values.norm(), 50, real)


@over(
    [
        case
        for case in having("parallel_transport")
        if "Stiefel" not in str(case) or case.shape[-1] == case.shape[-2]
    ]
)
def test_parallel_transport_agrees_with_the_pole_ladder(case):
    manifold, x = case.manifold, case.point()
    u, v, steps = 0.5 * case.tangent(x), case.tangent(x, 2), 200
    y = manifold.exp(x, u)
    carried = manifold.parallel_transport(x, y, v)
    assert_close(manifold.project_tangent(y, carried), carried)
    assert case.norm(y, carried) == pytest.approx(1)
    assert_close(manifold.parallel_transport(x, y, u), -manifold.log(y, x))
    # Reflecting in midpoints needs only exp and log, and is exact in a symmetric space.
    here, rung = x, v / steps
    for k in range(1, 5):
        there, middle = manifold.exp(x, k / 4 * u), manifold.exp(x, (k - 0.5) / 4 * u)
        mirrored = manifold.exp(middle, -manifold.log(middle, manifold.exp(here, rung)))
        here, rung = there, -manifold.log(there, mirrored)
    assert_close(steps * rung, carried, rtol=1e-6, atol=1e-6)


def test_a_large_rotation_keeps_its_orientation():
    x = ROTATIONS.project(torch.rand(1024, 1024) - 0.5)
    assert ROTATIONS.contains(x)
    assert torch.linalg.slogdet(x.double()).sign == 1


def test_coplanar_points_have_a_nearest_rotation():
    turn = ROTATIONS.random(3, 3, dtype=F64)
    assert_close(ROTATIONS.project(turn * torch.tensor([3.0, 2, 0])), turn)


@both_precisions
@pytest.mark.parametrize("angle", np.geomspace(1e-4, 3, 19))
def test_the_exponential_of_a_single_matrix_is_accurate_at_every_norm(real, angle):
    turn = torch.tensor([[0, -angle], [angle, 0]], dtype=real)
    expected = torch.from_numpy(scipy.linalg.expm(turn.double().numpy()))
    close(ROTATIONS.exp(torch.eye(2, dtype=real), turn), expected, 16, real)


@both_precisions
@pytest.mark.parametrize("shape", [(4, 2), (10, 3), (2, 5)])
@pytest.mark.parametrize("length", [1e-3, 0.03, 0.1, 0.3, 1.0])
def test_a_single_frame_finds_the_geodesic_to_a_near_one(real, shape, length):
    stiefel = rt.Stiefel()
    for _ in range(4):
        x = stiefel.random(shape, dtype=real)
        u = stiefel.project_tangent(x, torch.randn_like(x))
        u *= length / u.norm()
        close(stiefel.log(x, stiefel.exp(x, u)), u, 200, real)
