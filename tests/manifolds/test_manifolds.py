"""Each manifold against its own closed forms."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt

from helpers.problems import F64, randn, symmetric


def test_manifolds_are_equal_when_their_settings_are():
    assert rt.Sphere() == rt.Sphere(dim=-1) != rt.Sphere(dim=0)
    assert len({rt.Sphere(), rt.Oblique(), rt.Stiefel(), rt.Grassmann(), rt.Stiefel()}) == 4


@pytest.mark.parametrize("angle", [0, 1e-9, 0.1, 1, math.pi / 2, 2, math.pi - 1e-7])
def test_sphere_distance_and_log_at_every_angle(angle):
    x = torch.tensor([1.0, 0.0], dtype=F64)
    y = torch.tensor([math.cos(angle), math.sin(angle)], dtype=F64)
    assert rt.Sphere().dist(x, y).item() == pytest.approx(angle, rel=1e-13)
    assert rt.Sphere().log(x, y).tolist() == pytest.approx([0, angle], rel=1e-8)


def test_at_the_cut_locus_distance_has_a_value_and_log_an_error():
    x = torch.eye(3, dtype=F64)
    assert rt.Sphere().dist(x[0], -x[0]).item() == pytest.approx(math.pi)
    with pytest.raises(ValueError, match="opposite"):
        rt.Sphere().log(x[0], -x[0])
    half_turn = torch.diag(x.new_tensor([-1, -1, 1]))
    assert rt.SpecialOrthogonal().dist(x, half_turn).item() == pytest.approx(2**0.5 * math.pi)
    with pytest.raises(ValueError, match="half a turn"):
        rt.SpecialOrthogonal().log(x, half_turn)


def test_grassmann_distance_is_the_norm_of_the_principal_angles():
    grassmann = rt.Grassmann()
    x, y = grassmann.random(2, 7, 3, dtype=F64)
    expected = np.linalg.norm(scipy.linalg.subspace_angles(x.numpy(), y.numpy()))
    assert grassmann.dist(x, y).item() == pytest.approx(expected)
    a, b = torch.eye(4, dtype=F64)[:, :2], torch.eye(4, dtype=F64)[:, 1:3]
    assert grassmann.dist(a, b).item() == pytest.approx(math.pi / 2)
    assert grassmann.dist(grassmann.exp(a, grassmann.log(a, b)), b) < 1e-12


def test_rotation_log_is_the_matrix_logarithm():
    x, y = rt.SpecialOrthogonal().random(2, 5, 5, dtype=F64)
    expected = x @ torch.from_numpy(scipy.linalg.logm((x.T @ y).numpy()).real)
    assert_close(rt.SpecialOrthogonal().log(x, y), expected)


def test_positive_definite_metric_and_distance():
    spd = rt.SymmetricPositiveDefinite()
    x, y = spd.random(2, 4, 4, dtype=F64)
    expected = np.linalg.norm(np.log(scipy.linalg.eigvalsh(y.numpy(), x.numpy())))
    assert spd.dist(x, y).item() == pytest.approx(expected)
    assert_close(spd.inner(x, y, y), torch.trace(x.inverse() @ y @ x.inverse() @ y))
    assert_close(spd.retraction("quadratic")(x, y), x + y + y @ x.inverse() @ y / 2)


@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, 1e-2, 0.1, 0.2, 0.3, 1, 100]))
def test_polar_retraction_is_the_polar_factor_at_every_length(seed, scale):
    x = rt.Stiefel().project(randn(7, 3, seed=seed))
    u = scale * rt.Stiefel().project_tangent(x, randn(7, 3, seed=seed + 1))
    expected = torch.from_numpy(scipy.linalg.polar((x + u).numpy())[0])
    assert_close(rt.Stiefel().retract(x, u), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("scale", [0.3, 10])
def test_stiefel_exp_and_cayley_match_their_full_size_formulas(scale):
    stiefel, identity = rt.Stiefel(), torch.eye(7, dtype=F64)
    x = stiefel.random(7, 2, dtype=F64)
    u = scale * stiefel.project_tangent(x, randn(7, 2, seed=1))
    expected = torch.matrix_exp(u @ x.T - x @ u.T) @ x @ torch.matrix_exp(-x.T @ u)
    assert_close(stiefel.exp(x, u), expected)
    half = (identity - x @ x.T / 2) @ u @ x.T
    skew = half - half.T
    expected = torch.linalg.solve(identity - skew / 2, (identity + skew / 2) @ x)
    assert_close(stiefel.retraction("cayley")(x, u), expected)


def test_a_reflection_projects_to_the_nearest_rotation():
    reflection = torch.diag(torch.tensor([3.0, 2.0, -1.0]))
    assert not rt.SpecialOrthogonal().contains(reflection.sign())
    assert_close(rt.SpecialOrthogonal().project(reflection), torch.eye(3))


@pytest.mark.parametrize("manifold", [rt.Sphere(), rt.Stiefel(), rt.SpecialOrthogonal()], ids=str)
def test_random_points_have_mean_zero(manifold):
    assert manifold.random(4000, 3, 3).mean(0).abs().max() < 0.04


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("manifold", [rt.Sphere(), rt.Stiefel()], ids=str)
def test_projection_does_not_depend_on_scale(manifold, scale):
    x = torch.randn(4, 3)
    assert_close(manifold.project(scale * x), manifold.project(x))


def test_missing_closed_forms_name_an_alternative():
    x = rt.FixedRank(1).random(4, 2)
    with pytest.raises(NotImplementedError, match="project_tangent"):
        rt.FixedRank(1).log(x, x)
    with pytest.raises(NotImplementedError, match="chordal"):
        rt.FixedRank(1).dist(x, x)
    with pytest.raises(NotImplementedError, match="transport"):
        rt.Stiefel().parallel_transport(x, x, x)


@pytest.mark.parametrize("c", [1.0, 0.25])
def test_the_two_hyperbolic_models_agree_with_the_textbook(c):
    ball, hyperboloid = rt.PoincareBall(c), rt.Hyperboloid(c)
    x, y = ball.random(2, 6, 3, dtype=F64)
    rooms = [1 - c * point.square().sum(-1) for point in (x, y)]
    expected = torch.acosh(1 + 2 * c * (x - y).square().sum(-1) / (rooms[0] * rooms[1])) / c**0.5
    assert_close(ball.dist(x, y), expected)
    p, q = (
        hyperboloid.project(torch.cat([z[:, :1], 2 * z / r[:, None]], 1))
        for z, r in zip((x, y), rooms, strict=True)
    )
    assert_close(hyperboloid.dist(p, q), expected)
    u = hyperboloid.log(p, q)
    assert_close(hyperboloid.inner(p, u, u), u[:, 1:].square().sum(1) - u[:, 0] ** 2)
    assert_close(ball.inner(x, y, y), 4 * y.square().sum(1) / rooms[0] ** 2)


def test_fisher_and_bures_wasserstein_distances():
    p, q = rt.Simplex().random(2, 5, dtype=F64)
    assert_close(rt.Simplex().dist(p, q), 2 * (p * q).sqrt().sum().acos())
    assert_close(rt.Simplex().inner(p, q - p, q - p), ((q - p) ** 2 / p).sum())
    x, y = randn(2, 4, 4).numpy()
    root = scipy.linalg.sqrtm(x @ x.T)
    expected = np.trace(x @ x.T + y @ y.T - 2 * scipy.linalg.sqrtm(root @ y @ y.T @ root))
    assert rt.PSDFixedRank().squared_dist(torch.tensor(x), torch.tensor(y)).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_generalized_stiefel_solves_the_generalized_eigenproblem(dtype):
    a, b = symmetric(range(8), 1)[0], symmetric(torch.logspace(0, 4, 8), 2)[0]
    x = rt.ManifoldParameter(randn(8, 2, dtype=dtype), rt.GeneralizedStiefel(b))
    result = rt.RTR([x]).minimize(lambda: -(x * (a.to(dtype) @ x)).sum())
    assert result.loss == pytest.approx(-scipy.linalg.eigvalsh(a, b)[-2:].sum(), rel=1e-4)
    assert x.manifold.contains(x)
    assert_close(x.double().T @ b @ x.double(), torch.eye(2, dtype=F64), atol=1e-4, rtol=0)
    assert x.manifold == rt.GeneralizedStiefel(b.clone()) != rt.GeneralizedStiefel(2 * b)


def test_a_unitary_matrix_solves_procrustes_problem():
    target = randn(4, 4, dtype=torch.complex128)
    x = rt.ManifoldParameter(torch.eye(4, dtype=torch.complex128), rt.Stiefel())
    rt.RTR([x]).minimize(lambda: -(target.conj() * x).real.sum())
    assert_close(x.data, torch.from_numpy(scipy.linalg.polar(target)[0]))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rt.PoincareBall(-1), "negated curvature"),
        (lambda: rt.FixedRank(0), "rank"),
        (lambda: rt.FixedRank(3).random(2, 5), "Lower the rank"),
        (lambda: rt.FixedRank(2).project(torch.ones(3, 3)), "rank is below 2"),
        (lambda: rt.PSDFixedRank().project(torch.ones(3, 2)), "rank is below 2"),
        (lambda: rt.PSDFixedRank().random(2, 3), "Transpose"),
        (lambda: rt.GeneralizedStiefel(-torch.eye(2)), "positive definite"),
        (lambda: rt.GeneralizedStiefel(torch.ones(2, 2).triu()), "symmetric"),
        (lambda: rt.GeneralizedStiefel(torch.eye(2)).random(3, 2), "2 rows"),
        (lambda: rt.ComplexCircle().project(torch.ones(2)), "complex data"),
        (lambda: rt.Simplex().project(torch.zeros(2)), "all entries"),
        (lambda: rt.Positive().project(torch.ones(2) * 1j), "real data"),
        (lambda: rt.DoublyStochastic().random(2, 3), "square"),
    ],
)
def test_bad_settings_and_data(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
