"""What every manifold and every retraction must do."""

import contextlib
import copy
import inspect
import itertools
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.manifolds.retraction import RetractionError
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.objective.hessian import Hessian

from helpers.cases import CASES, both_precisions, every_case, every_retraction, having, over
from helpers.problems import randn


def slope(error, t=1e-2):
    """The exponent with which error(t) vanishes; inf if it is rounding error."""
    long, short = float(error(t)), float(error(t / 4))
    return math.inf if long < 1e-13 else math.log(long / max(short, 1e-300), 4)


def derivatives(case, x):
    parameter = rt.ManifoldParameter(x, case.manifold)
    objective = Objective([parameter], lambda: case.cost(parameter), Derivatives())
    point = Point.current(objective, second_order=True)
    return point, Hessian(point)


def test_every_public_manifold_has_a_case():
    public = {getattr(rt, name) for name in rt.manifolds.__all__} - {rt.Manifold, rt.Retraction}
    assert public == {type(case.manifold) for case in CASES}


@every_case
def test_is_an_immutable_value(case):
    for twin in (pickle.loads(pickle.dumps(case.manifold)), copy.deepcopy(case.manifold)):
        assert twin == case.manifold
        assert hash(twin) == hash(case.manifold)
        assert twin.retraction() == case.manifold.retraction()
    with pytest.raises(AttributeError):
        case.manifold.dim = 0
    assert case.manifold.retraction().order == 2


@every_case
@both_precisions
def test_projection(case, real):
    manifold, x = case.manifold, case.point(real=real)
    assert manifold.contains(x)
    assert_close(manifold.project(x), x)
    off = x + 0.05 * randn(*case.shape, seed=3, dtype=x.dtype)
    assert manifold.contains(manifold.project(off))
    assert not manifold.contains(torch.full_like(x, math.nan))
    with pytest.raises(ValueError, match="NaN"):
        manifold.project(torch.full_like(x, math.nan))


@every_case
def test_tangent_projection_is_orthogonal_and_has_the_right_rank(case):
    manifold, x = case.manifold, case.point()
    images = [
        manifold.project_tangent(x, randn(*case.shape, seed=s, dtype=x.dtype)) for s in range(60)
    ]
    rows = torch.stack(images).flatten(1)
    rows = torch.cat([rows.real, rows.imag], dim=1) if case.complex else rows
    assert (
        torch.linalg.matrix_rank(rows, atol=1e-8) == case.dimension == manifold.tangent_dimension(x)
    )
    assert_close(manifold.project_tangent(x, images[0]), images[0])
    space, (a, b) = manifold.tangent_space_at(x), randn(2, *case.shape, dtype=x.dtype)
    assert_close((space.project(a).conj() * b).real.sum(), (a.conj() * space.project(b)).real.sum())


@every_case
def test_transport_is_linear_and_lands_in_the_tangent_space(case):
    manifold, x = case.manifold, case.point()
    u, v = case.tangent(x, 1), case.tangent(x, 2)
    y = manifold.retract(x, 0.3 * u)
    carried = manifold.transport(x, y, v)
    assert_close(manifold.project_tangent(y, carried), carried)
    assert_close(manifold.transport(x, y, 2 * v + u), 2 * carried + manifold.transport(x, y, u))
    assert_close(manifold.transport(x, x, v), v)


@every_retraction
def test_retraction_has_exactly_its_order(case, name):
    manifold, x = case.manifold, case.point()
    retraction, u = manifold.retraction(name), case.tangent(x)
    assert_close(retraction(x, 0 * u), x)
    assert slope(lambda t: (retraction(x, t * u) - x - t * u).norm()) > 1.9

    point, hessian = derivatives(case, x)
    flat = point.tangent.coordinates([u])
    rise, bend = point.gradient.dot(flat), flat.dot(hessian(flat))

    def model_error(t):
        return abs(case.cost(retraction(x, t * u)) - point.loss - t * rise - t * t * bend / 2)

    measured = slope(model_error, 1e-3)
    if retraction.order == 2:
        assert measured > 2.8
    elif not (name == "cayley" and case.shape[-1] == case.shape[-2]):  # There it gains an order.
        assert measured == pytest.approx(2, abs=0.2)


@every_retraction
@both_precisions
@pytest.mark.parametrize("length", [1e-9, 0.4, 30.0, 1e8])
def test_retraction_is_feasible_at_any_allowed_length(case, name, real, length):
    x = case.point(real=real)
    retraction = case.manifold.retraction(name)
    try:
        y = retraction(x, min(length, retraction.radius_at(x)) * case.tangent(x))
    except RetractionError:  # Allowed where it is documented: a solver then rejects the step.
        assert (type(case.manifold), length) == (rt.LevelSet, 1e8)
        return
    assert y.dtype == x.dtype
    assert case.manifold.contains(y)


@pytest.mark.slow
@every_retraction
def test_rounding_errors_do_not_add_up(case, name):
    x = case.point(real=torch.float32)
    retraction = case.manifold.retraction(name)
    for seed in range(150):
        x = retraction(x, 0.01 * case.tangent(x, seed))
    assert case.manifold.contains(x)


@pytest.mark.slow
@every_retraction
def test_check_retraction_agrees(case, name):
    assert rt.check_retraction(rt.ManifoldParameter(case.point(), case.manifold, name))


@pytest.mark.slow
@every_case
def test_check_manifold_agrees(case):
    assert (check := rt.check_manifold(case.manifold, case.point())), str(check)


@every_case
def test_gradient_represents_the_derivative_in_the_metric(case):
    manifold, x = case.manifold, case.point()
    u, t = case.tangent(x), 1e-6
    expected = (case.cost(manifold.retract(x, t * u)) - case.cost(manifold.retract(x, -t * u))) / (
        2 * t
    )
    point, _ = derivatives(case, x)
    (from_solver,) = point.tangent.vectors(point.gradient)
    assert_close(manifold.inner(x, from_solver, u).sum(), expected, rtol=1e-6, atol=1e-8)
    assert_close(manifold.tangent_space_at(x).gradient(point.euclidean_gradient[0]), from_solver)


@every_case
@both_precisions
def test_hessian_is_symmetric_and_tangent(case, real):
    x = case.point(real=real)
    point, hessian = derivatives(case, x)
    u, v = (point.tangent.coordinates([case.tangent(x, seed)]) for seed in (1, 2))
    tolerance = {"rtol": 0, "atol": 100 * torch.finfo(real).eps * (1 + hessian(u).norm().item())}
    assert_close(u.dot(hessian(v)), v.dot(hessian(u)), **tolerance)
    assert_close(point.tangent.project(hessian(u)), hessian(u), **tolerance)


@pytest.mark.slow
@every_case
@both_precisions
def test_taylor_checks_pass(case, real):
    x = rt.ManifoldParameter(case.point(real=real), case.manifold)
    assert rt.check_gradient([x], lambda: case.cost(x))
    assert rt.check_hessian([x], lambda: case.cost(x))


@over(having("exp"))
def test_exp_is_a_geodesic(case):
    manifold, x = case.manifold, case.point()
    u, t = 0.7 * case.tangent(x), 1e-5
    middle = manifold.exp(x, u)
    velocity = (manifold.exp(x, (1 + t) * u) - manifold.exp(x, (1 - t) * u)) / (2 * t)
    velocity = manifold.project_tangent(middle, velocity)
    assert case.norm(middle, velocity) == pytest.approx(0.7, rel=1e-7)
    for more in (0.5, 3.0):
        expected = case.features(manifold.exp(x, (1 + more) * u))
        assert_close(
            case.features(manifold.exp(middle, more * velocity)), expected, rtol=1e-6, atol=1e-7
        )


@over(having("log"))
@given(seed=st.integers(0, 1000), length=st.sampled_from([1e-7, 1e-3, 0.19, 0.21, 0.9, 1.5]))
def test_log_and_dist_invert_exp(case, seed, length):
    manifold, x = case.manifold, case.point(seed)
    if isinstance(manifold, rt.Simplex):  # Its geodesics end at the boundary.
        length = min(length, x.min().sqrt().item())
    u = length * case.tangent(x, seed + 1)
    y = manifold.exp(x, u)
    assert_close(manifold.log(x, y), u, rtol=1e-8, atol=1e-12)
    assert manifold.dist(x, y).norm() == pytest.approx(length, rel=1e-6)
    assert_close(manifold.dist(x, y), manifold.dist(y, x), rtol=1e-6, atol=1e-12)
    assert manifold.dist(x, y).shape == manifold.inner(x, u, u).shape


@over(having("log"))
@both_precisions
def test_values_and_gradients_are_finite_where_points_meet(case, real):
    manifold, x = case.manifold, case.point(real=real).requires_grad_()
    y, zero = x.detach().clone().requires_grad_(), torch.zeros_like(x, requires_grad=True)
    results = manifold.dist(x, y), manifold.log(x, y), manifold.exp(x, zero) - x
    for result in results:
        assert result.abs().max() < 100 * torch.finfo(real).eps
        gradients = torch.autograd.grad(result.real.sum(), [x, y, zero], materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.slow
@over(having("log"))
@pytest.mark.parametrize("length", [0.0, 0.8])
def test_exp_and_log_have_the_right_derivatives(case, length):
    manifold, x = case.manifold, case.point()
    u, v, w = (case.tangent(x, seed) for seed in (1, 2, 3))
    y = manifold.exp(x, length * u)
    sideways = case.tangent(y, 4)

    def curves(t):
        start, end = manifold.retract(x, t * v), manifold.retract(y, t * sideways)
        velocity = manifold.project_tangent(start, length * u + t * w)
        return manifold.exp(start, velocity), manifold.log(start, end)

    assert torch.autograd.gradcheck(
        curves, torch.zeros((), dtype=torch.float64, requires_grad=True)
    )


@over(having("squared_dist"))
def test_squared_distance_has_the_hessian_two_where_points_meet(case):
    x = rt.ManifoldParameter(case.point(), case.manifold)
    target = x.detach().clone()
    for cost in (
        lambda: case.manifold.squared_dist(x, target).sum(),
        lambda: case.manifold.squared_dist(target, x).sum(),
    ):
        assert rt.lambda_min([x], cost).value == pytest.approx(2)
        assert rt.lambda_min([x], lambda cost=cost: -cost()).value == pytest.approx(-2)


@pytest.mark.slow
@over(having("squared_dist"))
def test_squared_distance_has_two_right_derivatives_elsewhere(case):
    x = rt.ManifoldParameter(case.point(), case.manifold)
    y = rt.ManifoldParameter(
        case.manifold.retract(x.data, 0.5 * case.tangent(x.data)), case.manifold
    )
    assert rt.check_hessian([x, y], lambda: case.manifold.squared_dist(x, y).sum())


def public_calls(case):
    """(method, its tensors by name) for all public methods and retractions that take tensors."""
    manifold, x = case.manifold, case.point(real=torch.float32)
    u, v = (0.3 * case.tangent(x, seed) for seed in (1, 2))
    y, size = manifold.retract(x, u), case.shape[-1]
    values = {"x": x, "y": y, "p": y, "u": u, "v": v, "a": v, "t": torch.tensor([0.5])}
    values |= {"gradient": v, "euclidean_gradient": v, "M": randn(size, size).float() / size}
    methods = {name: getattr(manifold, name) for name in dir(manifold) if name[0] != "_"}
    methods |= {f"retraction {each.name}": each for each in manifold.named_retractions()}
    if isinstance(manifold, rt.Hyperboloid):
        del methods["to_hyperboloid"]  # It takes a point of the ball.
    del methods["curvature_term"], methods["retraction"]  # They return functions.
    del methods["mean"], methods["cdist"]  # They take sets of points, and have their own tests.
    for name, method in methods.items():
        if not (inspect.ismethod(method) or isinstance(method, rt.Retraction)):
            continue
        parameters = inspect.signature(method).parameters
        tensors = {key: values[key] for key in parameters if "Tensor" in str(parameters[key])}
        if "generator" in parameters and tensors:
            method = seeded(method)
        if tensors:
            with contextlib.suppress(NotImplementedError):
                if isinstance(method(**tensors), torch.Tensor):
                    yield name, method, tensors


def seeded(method):
    return lambda x: method(x, torch.Generator().manual_seed(0))


def converted(tensors, real):
    return {k: v.to(real.to_complex() if v.is_complex() else real) for k, v in tensors.items()}


@every_case
def test_autocast_changes_no_method_and_no_gradient(case):
    def outcome(method, tensors):
        leaves = [each.clone().requires_grad_() for each in tensors.values()]
        result = method(*leaves)
        if not result.requires_grad:
            return result
        weights = randn(*result.shape, dtype=result.dtype) if result.ndim else None
        return result, torch.autograd.grad(result, leaves, weights, materialize_grads=True)

    for name, method, tensors in public_calls(case):
        expected = outcome(method, tensors), case.point(real=torch.float32)
        with torch.autocast("cpu", torch.bfloat16):
            found = outcome(method, tensors), case.point(real=torch.float32)
        assert_close(found, expected, rtol=0, atol=0, equal_nan=True, msg=name)


@over([case for case in CASES if not case.complex])
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_computed_in_float32(case, half):
    for name, method, tensors in public_calls(case):
        tensors = converted(tensors, half)
        expected = method(**converted(tensors, torch.float32))
        with torch.autocast("cpu", half):
            assert_close(method(**tensors), expected, rtol=0, atol=0, msg=name)
        found, eps = method(*tensors.values()), torch.finfo(half).eps
        assert_close(found, expected.to(half), rtol=2 * eps, atol=0, msg=name)
    assert case.manifold.contains(case.point(real=half))


@every_case
def test_mixed_dtypes_are_promoted(case):
    others = [torch.complex128, torch.float32] if case.complex else [torch.float64, torch.bfloat16]
    for name, method, tensors in public_calls(case):
        for key, dtype in itertools.product(tensors if len(tensors) > 1 else [], others):
            value = tensors[key] if dtype.is_complex else tensors[key].real
            mixed = tensors | {key: value.to(dtype)}
            common = torch.promote_types(dtype, case.dtype(torch.float32))
            try:
                expected = method(*(each.to(common) for each in mixed.values()))
            except ValueError:  # The real part of a complex point may be too far off.
                assert case.complex
                continue
            for found in method(**mixed), method(*mixed.values()):
                assert_close(found, expected, rtol=0, atol=0, equal_nan=True, msg=name)
