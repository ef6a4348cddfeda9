"""`spectrum` against dense eigendecompositions, and the work of it and of `lambda_min`."""

import random
import weakref
from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.stats import wasserstein_distance
from torch import nn
from torch.nn.functional import cross_entropy, hardsigmoid
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torchrtr as rt

from helpers.cases import every_case
from helpers.problems import F64, SquareOnce, randn, symmetric

both_functions = pytest.mark.parametrize("look", [rt.spectrum, rt.lambda_min])


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def dense_hessian(parameters, loss):
    gradient = flat(torch.autograd.grad(loss, parameters, create_graph=True))
    units = torch.eye(len(gradient), dtype=gradient.dtype)
    rows = torch.autograd.grad(gradient, parameters, units, is_grads_batched=True)
    return torch.cat([row.flatten(1) for row in rows], 1)


def assert_ends(found, values, tolerance):
    k, atol = len(found.lowest), tolerance * values.abs().max().item()
    assert found.converged, found.message
    assert_close(found.lowest.to(values), values[:k], rtol=0, atol=atol)
    assert_close(found.highest.to(values), values.flip(0)[:k], rtol=0, atol=atol)


def quadratic(values, seed=0, dtype=F64):
    matrix = symmetric(values, seed)[0].to(dtype)
    x = nn.Parameter(torch.zeros(len(matrix), dtype=dtype))
    return x, lambda: x @ matrix @ x / 2, matrix


class Classifier:
    """A ReLU network that counts its backward passes."""

    def __init__(self, *middle, width=24, seed=0, dtype=torch.float32):
        torch.manual_seed(seed)
        layers = nn.Linear(12, width), *middle, nn.ReLU(), nn.Linear(width, 4)
        self.net, self.passes = nn.Sequential(*layers).to(dtype), 0
        self.parameters = list(self.net.parameters())
        self.data = torch.randn(100, 12, dtype=dtype), torch.randint(4, (100,))

    def loss(self, *batch):
        inputs, labels = batch or self.data
        logits = self.net(inputs)
        logits.register_hook(self.count)
        return cross_entropy(logits.to(inputs.dtype), labels)

    def count(self, _):
        self.passes += 1


@every_case
@settings(max_examples=1)
@given(seed=st.integers(0, 99), k=st.integers(1, 3))
def test_every_manifold_matches_second_differences_of_the_cost(case, seed, k):
    if not case.dimension:
        return
    x, t = rt.ManifoldParameter(case.point(seed), case.manifold), 2e-4
    k, point = min(k, case.dimension), x.data
    whole = rt.spectrum(x, lambda: case.cost(x), k=case.dimension, probes=1, tol=1e-8)

    def curvature(u):
        costs = [case.cost(case.manifold.retract(point, s * u)).item() for s in (-t, 0, t)]
        return (costs[0] - 2 * costs[1] + costs[2]) / t**2

    # An orthonormal basis with these curvatures, and none across it, diagonalizes the Hessian.
    values, basis = whole.lowest, whole.lowest_vectors
    weights, error = randn(len(basis), seed=seed), 1e-4 * (1 + values.abs().max().item())
    weights /= weights.norm()
    mixture = sum(weight * u for weight, u in zip(weights, basis, strict=True))
    assert case.norm(point, mixture).item() == pytest.approx(1)
    assert curvature(mixture) == pytest.approx((weights**2 @ values).item(), abs=error)
    assert [curvature(u) for u in basis] == pytest.approx(values.tolist(), abs=error)
    assert whole.trace == pytest.approx(values.sum().item(), abs=error)
    assert_ends(rt.spectrum(x, lambda: case.cost(x), k=k, tol=1e-6, seed=seed), values, 1e-6)


@pytest.mark.slow
@every_case
@settings(max_examples=2)
@given(seed=st.integers(0, 99), k=st.integers(1, 3))
def test_every_manifold_matches_a_dense_eigendecomposition(case, seed, k):
    """The matrices of the Hessian and the metric, in a random basis, come from values alone."""
    if not case.dimension:
        return
    x, t = rt.ManifoldParameter(case.point(seed), case.manifold), 2e-4
    point = x.data

    def matrix_of(form, vectors):
        sums = torch.zeros(len(vectors), len(vectors), dtype=F64)
        for (i, u), (j, v) in combinations_with_replacement(enumerate(vectors), 2):
            sums[i, j] = sums[j, i] = form(u + v)
        singles = sums.diagonal() / 4
        return (sums - singles - singles[:, None]) / 2

    def curvature(u):
        ahead, behind = (case.cost(case.manifold.retract(point, s * u)) for s in (t, -t))
        return (ahead + behind - 2 * case.cost(point)).item() / t**2

    spanning = [case.tangent(point, seed=100 + each) for each in range(case.dimension + 2)]
    gram = matrix_of(lambda u: case.norm(point, u).item() ** 2, spanning)
    squares, mixtures = (each[..., 2:] for each in torch.linalg.eigh(gram))
    basis = [sum(map(torch.mul, spanning, row)) for row in (mixtures / squares.sqrt()).T.tolist()]
    values = torch.linalg.eigvalsh(matrix_of(curvature, basis))
    found = rt.spectrum(x, lambda: case.cost(x), k=min(k, case.dimension), tol=1e-6, seed=seed)
    assert_ends(found, values, 1e-4)


@pytest.mark.parametrize(("n", "seed"), [(23, 4), (23, 9), (23, 13), (26, 1), (26, 12), (40, 97)])
def test_a_copy_that_is_partly_in_the_krylov_space_is_found(n, seed):
    values = (randn(n, seed=seed) ** 3).repeat_interleave(4)[:n].sort().values
    x, cost, _ = quadratic(values, seed, F64)
    assert_ends(rt.spectrum(x, cost, k=4, tol=1e-4, seed=seed), values, 2e-4)


@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([5, 21, 22, 23, 40, 150]),
    k=st.integers(1, 5),
    repeats=st.integers(1, 4),
    scale=st.sampled_from([1e-25, 1.0, 1e25]),
    dtype=st.sampled_from([F64, torch.float32]),
)
@settings(max_examples=50)
def test_repeated_values_in_any_units(seed, n, k, repeats, scale, dtype):
    values = scale * (randn(n, seed=seed) ** 3).repeat_interleave(repeats)[:n].sort().values
    x, cost, matrix = quadratic(values, seed, dtype)
    found = rt.spectrum(x, cost, k=k, tol=1e-4, seed=seed)
    assert_ends(found, values, 2e-4)
    for ends, vectors in (
        (found.lowest, found.lowest_vectors),
        (found.highest, found.highest_vectors),
    ):
        rows = torch.stack(vectors).double()
        assert_close(rows @ rows.T, torch.eye(k, dtype=F64), rtol=0, atol=1e-4)
        residuals = (rows @ matrix.double() - ends[:, None] * rows).norm(dim=1)
        assert residuals.max() <= 1.1e-4 * values.abs().max()


@given(seed=st.integers(0, 99), k=st.integers(1, 4))
@settings(max_examples=8)
def test_an_invariant_subspace_on_the_grassmannian(seed, k):
    levels = randn(40, seed=seed).sort().values
    x = rt.ManifoldParameter(torch.eye(40, dtype=F64)[:, 5:8], rt.Grassmann())
    values = 2 * (torch.cat([levels[:5], levels[8:]])[:, None] - levels[5:8]).flatten()
    found = rt.spectrum(x, lambda: (levels[:, None] * x**2).sum(), k=k, tol=1e-6)
    assert_ends(found, values.sort().values, 1e-6)


def test_a_faint_outlier_beside_a_large_null_space_is_found():
    values = torch.cat([torch.tensor([-0.01]), torch.zeros(50_000), torch.linspace(0, 1, 50)])
    x = nn.Parameter(torch.zeros_like(values))
    assert_ends(rt.spectrum(x, lambda: values @ x**2 / 2), values, 1e-3)


def test_the_second_lowest_value_does_not_pass_for_the_lowest():
    bulk = torch.linspace(-0.5, 1, 300) ** 3
    values = torch.cat([torch.tensor([-0.2, -0.185]), bulk, torch.tensor([3.0, 10.0])])
    x = nn.Parameter(torch.zeros_like(values))
    for seed in range(40):
        assert_ends(rt.spectrum(x, lambda: values @ x**2 / 2, seed=seed), values, 1e-3)


@pytest.mark.parametrize("n", [3, 100])
def test_flat_costs_and_frozen_or_unused_parameters(n):
    x, unused = rt.ManifoldParameter(randn(n), rt.Sphere()), nn.Parameter(randn(2))
    assert_close(rt.spectrum(x, lambda: x @ x).highest, randn(1) * 0, rtol=0, atol=1e-14)
    assert rt.spectrum(x, lambda: x @ x).converged
    y, frozen = nn.Parameter(randn(n)), randn(4)
    assert_ends(rt.spectrum(y, y.sum, k=2, probes=1), torch.zeros(n), 0)
    found = rt.spectrum([frozen, y, unused], lambda: y @ y, k=3)
    assert_ends(found, torch.tensor([0.0, 0.0] + [2.0] * n), 1e-6)
    assert [piece.norm().item() for piece in found.lowest_vectors[0]] == pytest.approx(
        [0, 0, 1], abs=1e-6
    )


def test_the_trace_and_the_density_are_as_accurate_as_stated():
    values = (randn(2000) ** 3 + 1).sort().values
    x = nn.Parameter(torch.zeros_like(values))
    found = rt.spectrum(x, lambda: values @ x**2 / 2, probes=20)
    deviation = (2 * len(values) * values.var() / 20).sqrt().item()
    assert found.trace == pytest.approx(values.sum().item(), abs=3 * deviation)
    assert found.trace_error == pytest.approx(deviation, rel=0.5)
    nodes, weights = found.density
    assert weights.sum().item() == pytest.approx(1)
    assert wasserstein_distance(nodes, values, weights) < (values[-1] - values[0]) / 32


@pytest.mark.parametrize("probes", [0, 3])
@pytest.mark.parametrize("budget", [16, 30, 70])
@pytest.mark.parametrize("square", [torch.square, SquareOnce.apply])
@pytest.mark.filterwarnings("ignore:Autograd")
def test_the_budget_holds(budget, probes, square):
    x, weights = nn.Parameter(randn(500)), torch.linspace(0, 1, 500, dtype=F64)
    found = rt.spectrum(
        x, lambda: weights @ square(x) + x @ x, k=2, tol=1e-9, probes=probes, max_products=budget
    )
    assert (found.converged, found.products <= budget) == (False, True)
    assert "max_products" in found.message


@pytest.mark.parametrize("seed", range(3))
def test_both_ends_take_at_most_ten_passes_more_than_eigsh(seed):
    model = Classifier(nn.LayerNorm(64), width=64, seed=seed)
    gradient = flat(torch.autograd.grad(model.loss(), model.parameters, create_graph=True))

    def product(u):
        return flat(torch.autograd.grad(gradient, model.parameters, torch.tensor(u), True)).numpy()

    operator = LinearOperator((len(gradient),) * 2, product, dtype=np.float32)
    start = randn(len(gradient)).float().numpy()
    values = eigsh(operator, 2, which="BE", tol=1e-3, v0=start)[0]
    theirs, model.passes = model.passes, 0
    assert_ends(rt.spectrum(model.net.named_parameters(), model.loss), torch.tensor(values), 1e-3)
    assert model.passes <= theirs + 10


@pytest.mark.parametrize("budget", [5, 20, 60])
def test_max_lanczos_bounds_the_work(budget, monkeypatch):
    monkeypatch.setattr("torchrtr.linalg.lanczos._MEMORY_BYTES", 0)  # As for a large network.
    model = Classifier(nn.LayerNorm(24))
    rt.lambda_min(model.parameters, model.loss, tol=1e-12, max_lanczos=budget)
    assert budget <= model.passes <= budget + 3


@pytest.mark.parametrize("own_generator", [False, True])
def test_a_shuffled_loader_with_dropout_and_batch_norm(own_generator):
    model = Classifier(nn.BatchNorm1d(3), nn.Dropout(0.2), width=3, dtype=F64)
    generator = torch.Generator() if own_generator else None
    loader = DataLoader(TensorDataset(*model.data), 40, shuffle=True, generator=generator)

    def losses():
        return (random.uniform(1, 2) * model.loss(*batch) for batch in loader)

    found = rt.spectrum(model.parameters, lambda: [each.backward() for each in losses()], tol=1e-6)
    assert model.net[1].num_batches_tracked == 0
    # The generators are as they were, so this is the same function.
    assert_ends(found, torch.linalg.eigvalsh(dense_hessian(model.parameters, sum(losses()))), 1e-6)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_spectral_norm_starts_each_pass_over_the_batches_from_its_own_vectors(is_compiled):
    model = Classifier(nn.utils.spectral_norm(nn.Linear(3, 3)), width=3, dtype=F64)
    if is_compiled:
        model.net = torch.compile(model.net, backend="eager")

    def losses():
        return map(model.loss, *(part.split(50) for part in model.data))

    found = rt.spectrum(model.parameters, lambda: [each.backward() for each in losses()], tol=1e-6)
    with torch.compiler.set_stance("force_eager"):
        matrix = dense_hessian(model.parameters, sum(losses()))
    assert_ends(found, torch.linalg.eigvalsh(matrix), 1e-6)


@both_functions
def test_batches_are_freed_even_if_the_closure_keeps_their_losses(look):
    model, saved, counts = Classifier(), weakref.WeakSet(), []

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            saved.add(self)

    def closure(batches):
        total = 0
        for _ in range(batches):
            with torch.autograd.graph.saved_tensors_hooks(Saved, lambda each: each.tensor):
                loss = model.loss()
            counts.append(len(saved))
            loss.backward()
            total = total + loss
        return total

    assert look(model.parameters, lambda: closure(6), tol=1e-2).converged
    assert max(counts) <= 2 * counts[0]


def test_attention_and_a_subset_of_layers_over_batches():
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True, dtype=F64)
    parameters, batches = list(layer.self_attn.parameters()), randn(2, 3, 5, 4)

    def closure():
        for batch in batches:
            layer(batch).sin().sum().backward()

    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        matrix = dense_hessian(parameters, layer(batches.flatten(0, 1)).sin().sum())
    assert_ends(rt.spectrum(parameters, closure, tol=1e-6), torch.linalg.eigvalsh(matrix), 1e-6)
    assert all(parameter.grad is None for parameter in layer.parameters())


@both_functions
@pytest.mark.parametrize("width", [6, 100])
@pytest.mark.filterwarnings("ignore:Autograd")
def test_autocast_never_converges(look, width):
    model = Classifier(width=width)
    closure = torch.autocast("cpu", dtype=torch.bfloat16)(model.loss)
    assert not look(model.parameters, closure, tol=1e-2).converged


@both_functions
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:Autograd")
def test_finite_differences_across_kinks_are_right_or_not_converged(look, seed):
    x, inputs = nn.Parameter(randn(3, 6, seed=seed).float()), randn(300, 3).float()

    def cost(squash=hardsigmoid):
        return (squash((inputs @ x).relu()).sum(1) - 4).square().mean()

    values = torch.linalg.eigvalsh(dense_hessian([x], cost(lambda z: (z / 6 + 0.5).clamp(0, 1))))
    found = look(x, cost)
    lowest = found.lowest.item() if look is rt.spectrum else found.value
    assert not found.converged or abs(lowest - values[0]) < 2e-3 * values.abs().max()


@both_functions
@pytest.mark.parametrize("batches", [1, 2])
def test_layers_that_a_reentrant_checkpoint_hides_are_missed_aloud(look, batches):
    model = Classifier(width=4, dtype=F64)
    body, head, (inputs, labels) = model.net[:-1], model.net[-1], model.data

    def closure():
        for _ in range(batches):
            features = checkpoint(body, inputs.requires_grad_(), use_reentrant=True)
            cross_entropy(head(features), labels).backward()

    assert not look(model.parameters, closure).converged
    assert look(head.parameters(), closure).converged
    with pytest.raises(TypeError, match="reached none of these"):
        look(body.parameters(), closure)


@pytest.mark.parametrize("batches", [1, 2])
def test_dropped_curvature_is_caught(batches):
    x = nn.Parameter(torch.zeros(50, dtype=F64))

    def closure():
        for _ in range(batches):
            ((x @ x - 3 * SquareOnce.apply(x[0])) / batches).backward()

    with pytest.warns(UserWarning, match="drops curvature"):
        assert_ends(rt.spectrum(x, closure), torch.tensor([-4.0, 2.0]), 1e-6)


@pytest.mark.slow
@both_functions
def test_millions_of_entries_keep_their_digits_in_float32(look):
    values = (randn(4_000_000).float() / 5) ** 3
    values[:2] = torch.tensor([-10.0, 20.0])
    x = nn.Parameter(torch.zeros_like(values))
    found = look(x, lambda: (values * x**2).sum() / 2, tol=1e-5)
    assert (found.converged, found.residual < 2e-4) == (True, True)


def test_a_validation_loop_in_inference_mode_can_ask_for_it():
    x, cost, _ = quadratic(range(5))
    with torch.inference_mode():
        assert_ends(rt.spectrum(x, cost), torch.arange(5.0), 1e-6)


def test_progress_counts_the_products(capsys):
    found = rt.spectrum(*quadratic(range(5))[:2], progress=True)
    assert f"{found.products} products" in capsys.readouterr().err


def test_bad_input():
    x, cost, _ = quadratic(range(3))
    batches = iter(range(2))
    for error, match, arguments, options in [
        (ValueError, "has 3 eigenvalues. Lower k", (x, cost), {"k": 4}),
        (ValueError, "has 0 eigenvalues", (x.detach(), cost), {}),
        (ValueError, "max_products", (x, cost), {"max_products": 3}),
        (TypeError, "not Linear", (nn.Linear(1, 1), cost), {}),
        (TypeError, "process_group", (x, cost), {"process_group": True}),
        (ValueError, "runs out", (x, lambda: [cost().backward() for _ in batches]), {}),
    ]:
        with pytest.raises(error, match=match):
            rt.spectrum(*arguments, **options)
