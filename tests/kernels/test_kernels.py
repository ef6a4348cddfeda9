"""The compiled kernels, against torch's path and against plain loops."""

import copy
import multiprocessing
import os
import signal
import threading
from functools import partial
from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrtr as rt
from torchrtr import _kernels, sdp
from torchrtr._kernels.graph import LANES, CompiledMatrix
from torchrtr._kernels.steps import Coefficients, Kind, Tensors

from helpers.cases import both_precisions
from helpers.problems import F64, randn

NATIVE = _kernels.native
needs_kernels = pytest.mark.skipif(NATIVE is None, reason="the kernels were not built")
METHODS = {
    "plain": partial(rt.RiemannianSGD, lr=0.05, weight_decay=0.1),
    "momentum": partial(rt.RiemannianSGD, lr=0.02, momentum=0.9, dampening=0.3, maximize=True),
    "nesterov": partial(rt.RiemannianSGD, lr=1e-4, momentum=0.8, nesterov=True, maximize=True),
    "long": partial(rt.RiemannianSGD, lr=3.0, momentum=0.5),
    "Adam": partial(rt.RiemannianAdam, lr=0.1, weight_decay=0.1, betas=(0.7, 0.9)),
    "AdamW": partial(rt.RiemannianAdam, lr=0.1, weight_decay=0.3, decoupled_weight_decay=True),
}
SHAPES = [(rt.Sphere(), (5,)), (rt.Oblique(), (2, 19, 16)), (rt.Sphere(), (33, 70))]
SHAPES += [(rt.PoincareBall(0.7), shape) for shape in [(2,), (17, 3), (40, 32), (3, 11)]]
SHAPES += [
    (rt.Stiefel(), shape) for shape in [(7, 3, 3), (4, 1), (2, 7, 20), (2, 40, 17), (150, 100)]
]
SHAPES += [(rt.Hyperboloid(0.7), shape) for shape in [(2,), (17, 3), (35, 9), (19, 32), (3, 200)]]
SHAPES += [(rt.Sphere(), (40, width)) for width in (2, 4, 7)]
SHAPES += [(rt.Stiefel(), shape) for shape in [(21, 2, 4), (9, 7, 5), (3, 12, 12), (5, 6, 1)]]
SHAPES += [(rt.Grassmann(), (3, 9, 2)), (rt.Grassmann(), (33, 70))]


@pytest.fixture(params=[0, 1, 2], ids=["plain", "AVX2", "AVX-512"])
def level(request):
    if NATIVE is None or NATIVE.use_level(request.param) != request.param:
        pytest.skip("not on this machine")
    yield
    NATIVE.use_level(2)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.skipif(not os.environ.get("TORCHRTR_REQUIRE_KERNELS"), reason="they are optional")
def test_the_kernels_were_built():
    assert NATIVE is not None


def trained(manifold, shape, make, real, steps=3):
    generator = torch.Generator().manual_seed(0)
    starts = [manifold.random(shape, dtype=real, generator=generator) for _ in range(2)]
    parameters = [rt.ManifoldParameter(x, manifold) for x in starts]
    optimizer = make(parameters)
    for step in range(steps):
        for k, parameter in enumerate(parameters):
            parameter.grad = randn(*shape, seed=1 + 2 * step + k, dtype=real) / shape[-1] ** 0.5
        optimizer.step()
    assert all(map(manifold.contains, parameters))
    return [p.data for p in parameters], optimizer.state_dict()["state"]


@both_precisions
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("manifold", "shape"), SHAPES, ids=str)
def test_steps_agree_with_torchs(level, monkeypatch, manifold, shape, method, real):
    with monkeypatch.context() as without_torchs_path:
        if method != "AdamW" or manifold.capabilities.fixed_norm:
            without_torchs_path.setattr(rt.optim.gradient.steps._Mover, "start", None)
        found = trained(manifold, shape, METHODS[method], real)
    monkeypatch.setattr(_kernels, "native", None)
    tolerance = torch.finfo(real).eps * (2000 if method == "long" else 50)
    if isinstance(manifold, rt.Hyperboloid):  # Far out, a stored vector holds fewer digits.
        tolerance *= max(x.max().item() for x in found[0])
    assert_close(
        found, trained(manifold, shape, METHODS[method], real), rtol=tolerance, atol=tolerance
    )


@needs_kernels
@both_precisions
@pytest.mark.parametrize(
    "manifold", [rt.Sphere(), rt.PoincareBall(), rt.Hyperboloid(), rt.Stiefel()], ids=str
)
@given(
    shape=st.tuples(st.integers(2, 110), st.integers(24, 110)),
    method=st.sampled_from(["plain", "momentum", "nesterov", "Adam"]),
)
def test_what_whole_vectors_leave_over_steps_too(manifold, real, shape, method):
    found = trained(manifold, shape, METHODS[method], real, steps=2)
    with patch.object(_kernels, "native", None):
        expected = trained(manifold, shape, METHODS[method], real, steps=2)
    tolerance = 50 * torch.finfo(real).eps * max(1, *(x.max().item() for x in found[0]))
    assert_close(found, expected, rtol=tolerance, atol=tolerance)


@needs_kernels
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (rt.Sphere(), (3001, 24)),
        (rt.PoincareBall(), (1001, 45)),
        (rt.Stiefel(), (101, 203)),
        (rt.Hyperboloid(), (9001, 5)),
        *((rt.Stiefel(), shape) for shape in [(9, 64, 16), (200, 130), (1001, 4, 4), (19, 12, 12)]),
    ],
    ids=str,
)
def test_steps_do_not_depend_on_the_threads(two_threads, manifold, shape):
    start, ends = manifold.random(shape), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        x = rt.ManifoldParameter(start, manifold)
        x.grad = randn(*shape).float()
        rt.RiemannianAdam([x], lr=0.1).step()
        ends.append(x.data)
    assert torch.equal(*ends)


@needs_kernels
@pytest.mark.parametrize("is_contiguous", [True, False])
def test_blocks_step_as_a_stack_of_matrices(monkeypatch, is_contiguous):
    layer = torch.nn.Linear(5, 12, dtype=F64)
    weight = rt.constrain(layer, "weight", rt.Stiefel(), blocks=3)
    stack = rt.ManifoldParameter(weight.detach().view(3, 4, 5), rt.Stiefel())
    if is_contiguous:
        monkeypatch.setattr(rt.optim.gradient.steps._Mover, "start", None)
    else:
        weight.data = weight.data.T.contiguous().T
    optimizer = rt.RiemannianAdam([weight, stack], 0.1)
    for seed in range(3):
        weight.grad, stack.grad = randn(12, 5, seed=seed), randn(12, 5, seed=seed).view(3, 4, 5)
        optimizer.step()
    assert_close(weight.data, stack.data.view(12, 5))


def sparse_gradient(x, rows, seed=0):
    values = randn(len(rows), x.shape[1], seed=seed, dtype=x.dtype) / x.shape[1] ** 0.5
    return torch.sparse_coo_tensor([rows], values, x.shape, check_invariants=False)


@needs_kernels
@given(
    st.sampled_from([rt.Sphere(), rt.PoincareBall(0.7), rt.Hyperboloid(0.7)]),
    st.sampled_from(["plain", "momentum", "nesterov", "Adam"]),
    st.sampled_from([2, 5, 16, 41]),
    st.sampled_from([torch.float32, F64]),
    st.lists(st.lists(st.integers(0, 49), min_size=1, max_size=70), min_size=1, max_size=3),
)
def test_sparse_steps_agree_with_torchs(manifold, method, width, real, batches):
    start, ends = manifold.random(50, width, dtype=real), []
    for target, name in (rt.optim.gradient.steps._Mover, "start"), (_kernels, "native"):
        optimizer = METHODS[method]([x := rt.ManifoldParameter(start, manifold)])
        before = x.detach().clone()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(target, name, None)
            for seed, rows in enumerate(batches):
                x.grad = sparse_gradient(x, rows, seed)
                optimizer.step()
        ends.append((x.data, optimizer.state_dict()["state"]))
        untouched = sorted(set(range(50)).difference(*batches))
        assert torch.equal(x.data[untouched], before[untouched])
    assert_close(*ends, rtol=100 * torch.finfo(real).eps, atol=100 * torch.finfo(real).eps)


@needs_kernels
@pytest.mark.parametrize("row", [-1, 9, 2**40])
def test_a_sparse_row_out_of_range_is_declined(row):
    x, tensors = rt.Sphere().random(9, 3), Tensors(Kind.SPHERE, torch.Size([9, 3]), torch.float32)
    assert tensors.add(x, sparse_gradient(x, [0, row]), None, None)
    assert not tensors.prepare(Coefficients(1, 0, 0, 0, 0, 0.1), (0, 0, 0))


@needs_kernels
@both_precisions
@pytest.mark.parametrize("shape", [(9, 3, 3), (20, 50), (2, 40, 17)], ids=str)
def test_a_wrapped_optimizers_retraction_agrees_with_torchs(monkeypatch, shape, real):
    def make(parameters):
        return rt.riemannian(torch.optim.SGD(parameters, 0.1, momentum=0.9))

    with monkeypatch.context() as patch:
        patch.setattr(rt.optim.gradient.steps._Mover, "start", None)
        found = trained(rt.Stiefel(), shape, make, real)
    monkeypatch.setattr(_kernels, "native", None)
    tolerance = 50 * torch.finfo(real).eps
    assert_close(found, trained(rt.Stiefel(), shape, make, real), rtol=tolerance, atol=tolerance)


@needs_kernels
@pytest.mark.parametrize("odd", ["parameter", "gradient", "state"])
def test_tensors_that_are_not_contiguous_take_torchs_path(odd):
    x = rt.ManifoldParameter(randn(4, 4), rt.Oblique())
    x.grad, optimizer = randn(4, 4, seed=1), rt.RiemannianSGD([x], 0.1, momentum=0.5)
    optimizer.step()
    y, twin = copy.deepcopy((x, optimizer))
    y.grad = x.grad.clone()
    tensor = {"parameter": y, "gradient": y.grad, "state": twin.state[y]["momentum_buffer"]}[odd]
    tensor.data = tensor.data.T.contiguous().T
    optimizer.step()
    twin.step()
    assert_close(x, y)


@needs_kernels
def test_autograd_notices_a_step():
    x = rt.ManifoldParameter(randn(4), rt.Sphere())
    loss = (x * x * x).sum()
    loss.backward(retain_graph=True)
    rt.RiemannianSGD([x]).step()
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def random_problem(size, seed, factor_rank=2):
    generator = np.random.default_rng(seed)
    half = np.triu(generator.normal(size=(size, size)) * (generator.random((size, size)) < 0.3), 1)
    factor = generator.normal(size=(size, factor_rank))
    return half + half.T, factor, CompiledMatrix(half + half.T, factor, -0.3)


@pytest.mark.parametrize("rank", [1, 3, 8, 13, 16, 24, 32, 45])
def test_products_and_sweeps_against_plain_loops(level, rank):
    sparse, factor, matrix = random_problem(37, rank)
    y = rt.Oblique().random(37, rank, dtype=F64)
    assert_close(matrix.times(y), torch.tensor(sparse) @ y)
    assert_close(matrix.times(y[:, 0]), torch.tensor(sparse) @ y[:, 0])

    cost, rows = sparse - 0.3 * factor @ factor.T, y.numpy().copy()
    np.fill_diagonal(cost, 0)
    before = np.vdot(rows, cost @ rows)
    for i in [*range(0, 37, 2), *range(1, 37, 2)] * 2:
        pull = -cost[i] @ rows
        moved = 1.7 * pull / np.linalg.norm(pull) - 0.7 * rows[i]
        rows[i] = moved / np.linalg.norm(moved)
    gains = matrix.sweep(y, 0.7, 2)
    assert_close(y.numpy(), rows)
    assert gains.sum() == pytest.approx(before - np.vdot(rows, cost @ rows))


@needs_kernels
def test_threads_share_a_large_sweep_and_make_the_rows_of_one(two_threads):
    generator, size = np.random.default_rng(0), 15_000
    ends = generator.integers(size, size=(2, size))
    half = scipy.sparse.triu(
        scipy.sparse.csr_array((generator.normal(size=size), ends), (size,) * 2), 1
    )
    cost, y = (half + half.T).tocsr(), rt.Oblique().random(size, 72, dtype=F64)
    rows = y.numpy().copy()
    before = np.vdot(rows, cost @ rows)
    for i in np.flatnonzero(np.diff(cost.indptr)):
        entries = slice(*cost.indptr[i : i + 2])
        pull = -cost.data[entries] @ rows[cost.indices[entries]]
        moved = 1.7 * pull / np.linalg.norm(pull) - 0.7 * rows[i]
        rows[i] = moved / np.linalg.norm(moved)
    (gain,) = CompiledMatrix(cost, None, 0).sweep(y, 0.7, 1)
    assert_close(y.numpy(), rows)
    assert gain == pytest.approx(before - np.vdot(rows, cost @ rows))


def test_annealing_samples_the_boltzmann_distribution(level):
    sparse, factor, matrix = random_problem(6, seed=3)
    cost = torch.tensor(sparse - 0.3 * factor @ factor.T)
    every = torch.cartesian_prod(*[torch.tensor([1.0, -1], dtype=F64)] * 6)
    energies = (every @ cost * every).sum(1) / 2
    signs = torch.ones(600, 6, LANES)
    matrix.anneal(signs, [2.0] * 30, np.random.default_rng(0))
    samples = signs.double().mT.flatten(0, 1)
    mean = (samples @ cost * samples).sum(1).mean() / 2
    assert abs(mean - (energies / -2).softmax(0) @ energies) < 0.1


@needs_kernels
@given(seed=st.integers(0, 999), size=st.integers(2, 60))
def test_both_paths_bracket_the_same_optimum(seed, size):
    cost = random_problem(size, seed)[0]
    found = sdp.max_cut(cost)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_kernels, "native", None)
        reference = sdp.max_cut(cost)
    for one, other in ((found, reference), (reference, found)):
        assert one.relaxation.certified
        assert one.relaxation.value <= other.relaxation.bound + 1e-12
    assert found.value >= reference.value - 1e-9


@needs_kernels
def test_bad_arrays_never_reach_c():
    matrix = scipy.sparse.csr_array(np.ones((3, 3)))
    with pytest.raises(ValueError, match="shape"):
        CompiledMatrix(matrix, None, 0).times(randn(4, 2))
    with pytest.raises(ValueError, match="contiguous"):
        CompiledMatrix(matrix, None, 0).sweep(randn(2, 3).T, 0.5, 1)
    matrix.indices[-1] = 3
    for call in (lambda: CompiledMatrix(matrix, None, 0), lambda: sdp.solve(matrix)):
        with pytest.raises(ValueError, match=r"indices|index arrays"):
            call()


def ring(size):
    return CompiledMatrix(nx.to_scipy_sparse_array(nx.cycle_graph(size), dtype=float), None, 0)


@needs_kernels
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_use_them(two_threads):
    matrix, y = ring(10_000), torch.ones(10_000, 8, dtype=F64)
    matrix.times(y)
    child = multiprocessing.get_context("fork").Process(target=matrix.times, args=(y,))
    child.start()
    child.join(60)
    exit_code = child.exitcode
    child.kill()
    assert exit_code == 0


@needs_kernels
def test_hours_of_sweeps_can_be_interrupted():
    matrix, y = ring(10_000), rt.Oblique().random(10_000, 32, dtype=F64)
    threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        matrix.sweep(y, 0.5, 10**8)
