"""The geometry on a second device: its files, its waits, and the methods that only it uses."""

import io

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr._support.factorizations import q_factor
from torchrtr.manifolds._formulas.matrices import prompt_polar_factor

from helpers.emulated_device import DEVICE, Counts
from helpers.problems import randn

every_dtype = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64, torch.complex128], ids=str
)


@pytest.mark.parametrize(
    "make",
    [rt.GeneralizedStiefel, rt.GeneralizedGrassmann, lambda B: rt.AffineSubspace(B[:1], B[:1, :2])],
)
def test_a_module_moved_to_the_cpu_is_saved_without_the_device(make):
    layer, locations = nn.Linear(2, 4).to(DEVICE), set()
    rt.constrain(layer, "weight", manifold := make(torch.eye(4, device=DEVICE)))
    torch.save(layer.cpu(), file := io.BytesIO())
    file.seek(0)
    loaded = torch.load(file, lambda data, where: locations.add(where) or data, weights_only=False)
    assert locations == {"cpu"}
    assert loaded.weight.manifold == manifold


# All but the manual's exceptions, each with its shape for a size.
LAYERS = [
    *(
        (each, lambda n: (n, 3))
        for each in (rt.Sphere(), rt.Oblique(), rt.Stiefel(), rt.Grassmann())
    ),
    *((each, lambda n: (n, 3)) for each in (rt.PoincareBall(), rt.Hyperboloid(), rt.Simplex())),
    *(
        (each, lambda n: (n, 3))
        for each in (rt.Positive(), rt.ComplexCircle(), rt.FactoredFixedRank(4))
    ),
    *((each, lambda n: (n, n)) for each in (rt.SpecialOrthogonal(), rt.SpecialEuclidean())),
    *((each, lambda n: (n, n)) for each in (rt.Symmetric(), rt.SymmetricPositiveDefinite())),
    (rt.SkewSymmetric(), lambda n: (n, n)),
    (rt.GeneralizedStiefel(torch.eye(12)), lambda n: (12, n - 4)),
    (rt.GeneralizedGrassmann(torch.eye(12)), lambda n: (12, n - 4)),
    (rt.AffineSubspace(torch.ones(1, 3), torch.ones(1)), lambda n: (n, 3)),
]


@pytest.mark.parametrize("lr", [1e-2, 1e3])
@pytest.mark.parametrize(
    ("manifold", "shape", "retraction"),
    [
        pytest.param(manifold, shape, each.name, id=f"{type(manifold).__name__}-{each.name}")
        for manifold, shape in LAYERS
        for each in manifold.named_retractions()
        if each.name not in ("cayley", "exp") or each == manifold.retraction()
    ],
)
def test_waits_do_not_grow_with_the_number_of_shapes(manifold, shape, retraction, lr):
    def waits(count):
        torch.manual_seed(0)
        points = [manifold.random(shape(8 + k)).to(DEVICE) for k in range(count)]
        parameters = [rt.ManifoldParameter(x, manifold, retraction) for x in points]
        for parameter in parameters:
            parameter.grad = torch.randn_like(parameter)
        optimizer = rt.RiemannianAdam(parameters, lr=lr)
        optimizer.step()
        with Counts() as counts:
            optimizer.step()
        assert all(manifold.contains(each) for each in parameters)
        return counts.reads + counts.uploads

    assert waits(4) == waits(1)


@every_dtype
@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
def test_the_polar_factor_without_waits_is_scipys(dtype, condition, size):
    left, right = (torch.linalg.qr(randn(n, 4, seed=n, dtype=dtype)).Q for n in (7, 4))
    matrix = size * left * torch.logspace(0, -np.log10(condition), 4) @ right
    found, eps = prompt_polar_factor(matrix.to(DEVICE)).cpu(), torch.finfo(dtype).eps
    assert_close(found.mH @ found, torch.eye(4, dtype=dtype), rtol=0, atol=4 * eps)
    expected = scipy.linalg.polar(matrix.numpy().astype(complex))[0]
    assert abs(found.numpy() - expected).max() < 10 * condition * eps


@every_dtype
def test_a_singular_matrix_has_a_polar_factor_too(dtype):
    matrices = torch.stack([torch.zeros(5, 4), torch.ones(5, 4), torch.ones(5, 4).triu(2)]).to(
        dtype
    )
    found = prompt_polar_factor(matrices.to(DEVICE)).cpu()
    assert rt.Stiefel().contains(found)
    overlap = (found.conj() * matrices).real.sum((1, 2))
    assert_close(overlap, torch.linalg.svdvals(matrices).sum(1))


@pytest.mark.parametrize("length", [0.1, 30.0])
def test_factored_steps_are_those_of_the_cpu(length):
    manifold = rt.FactoredFixedRank(5)
    x = randn(2, 9, 3)
    u = length * manifold.project_tangent(x, randn(2, 9, 3, seed=1))
    y = manifold.retract(x, u)
    assert_close(manifold.retract(x.to(DEVICE), u.to(DEVICE)).cpu(), y)
    carried = manifold.transport(*(each.to(DEVICE) for each in (x, y, u)))
    assert_close(carried.cpu(), manifold.transport(x, y, u))


def test_factors_keep_their_rank_when_their_columns_are_pulled_together():
    manifold, x = rt.FactoredFixedRank(5), randn(9, 3).float().to(DEVICE)
    for _ in range(30):
        x = manifold.retract(x, 0.9 * (x.mean(1, keepdim=True) - x))
        assert manifold.contains(x)


@every_dtype
@pytest.mark.parametrize("shape", [(40, 5, 3), (2, 20, 3, 3), (40, 2, 4)])
def test_a_large_stack_is_orthonormalized_without_torchs_loop(dtype, shape):
    matrices = randn(*shape, dtype=dtype)
    with Counts() as counts:
        found = q_factor(matrices.to(DEVICE)).cpu()
    assert not any("qr" in name for name in counts.ops)
    assert_close(found, q_factor(matrices), rtol=0, atol=200 * torch.finfo(dtype).eps)
    assert rt.Stiefel().contains(q_factor(0 * matrices.to(DEVICE)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_reflections_have_the_derivatives_of_qr(dtype):
    def slope(device):
        matrices = randn(30, 4, 3, dtype=dtype).to(device).requires_grad_()
        weights = randn(30, 4, 3, seed=1, dtype=dtype).to(device)
        return torch.autograd.grad(q_factor(matrices), matrices, weights)[0].cpu()

    assert_close(slope(DEVICE), slope("cpu"))
