"""ManifoldParameter and constrain."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.cases import both_precisions, every_case


@every_case
@both_precisions
def test_feasible_data_is_kept_bit_for_bit_and_not_shared(case, real):
    data = case.point(real=real)
    x = rt.ManifoldParameter(data, case.manifold)
    assert isinstance(x, nn.Parameter)
    assert x.requires_grad
    assert torch.equal(x, data)
    assert x.data_ptr() != data.data_ptr()


def test_a_factor_in_column_order_is_stored_as_the_kernels_need_it():
    for data in torch.linalg.qr(torch.randn(8, 3)).Q, rt.Stiefel().project(torch.randn(5, 4, 8)):
        x = rt.ManifoldParameter(data, rt.Stiefel())
        assert x.is_contiguous()
        assert torch.equal(x, data)


def test_other_data_is_projected():
    data = torch.tensor([[3.0, 4.0], [0.0, -2.0]])
    x = rt.ManifoldParameter(data, rt.Oblique(), "exp", requires_grad=False)
    assert_close(x.data, torch.tensor([[0.6, 0.8], [0.0, -1.0]]))
    assert data[0, 0] == 3
    assert (x.manifold, x.retraction.name, x.requires_grad) == (rt.Oblique(), "exp", False)
    assert type(x * 2) is torch.Tensor
    assert "Oblique" in repr(x)


@pytest.mark.parametrize(
    ("data", "manifold", "cause"),
    [
        (torch.tensor([[1.0, 0.0], [0.0, 0.0]]), rt.Oblique(), "zero vector"),
        (torch.tensor([1.0, math.nan]), rt.Sphere(), "NaN"),
        (torch.tensor([math.inf]), rt.Euclidean(), "NaN or inf"),
        (torch.zeros(4, 2), rt.Stiefel(), "rank deficient"),
        (torch.ones(4, 2), rt.Grassmann(), "rank deficient"),
        (torch.zeros(2, 2), rt.SymmetricPositiveDefinite(), "zero"),
        (torch.ones(4), rt.Stiefel(), "2 axes"),
        (torch.ones(3, 2), rt.SpecialOrthogonal(), "square"),
        (torch.eye(2, dtype=torch.complex64), rt.SpecialOrthogonal(), "unitary"),
        (torch.ones(3, dtype=torch.int64), rt.Sphere(), "floating-point"),
        (torch.ones(3), rt.Sphere(3), "not their length"),
        (torch.eye(3).to_sparse(), rt.Stiefel(), "dense"),
    ],
)
def test_data_without_a_projection_is_refused(data, manifold, cause):
    with pytest.raises(ValueError, match=cause):
        rt.ManifoldParameter(data, manifold)


def test_bad_arguments_name_the_remedy():
    with pytest.raises(TypeError, match=r"Stiefel\(\)"):
        rt.ManifoldParameter(torch.eye(2), rt.Stiefel)
    with pytest.raises(TypeError, match="as_tensor"):
        rt.ManifoldParameter([1.0], rt.Sphere())
    with pytest.raises(ValueError, match="'polar', 'qr'"):
        rt.ManifoldParameter(torch.eye(2), rt.Stiefel(), "svd")
    with pytest.raises(ValueError, match="radius"):
        rt.Retraction(torch.add, radius=0)
    with pytest.raises(ValueError, match="order"):
        rt.Retraction(torch.add, order=3)


def test_a_plain_function_is_a_retraction_of_first_order():
    x = rt.ManifoldParameter(torch.ones(2), rt.Euclidean(), lambda x, u: x + u)
    assert (x.retraction.order, x.retraction.radius) == (1, math.inf)


def test_constrain_keeps_the_object_and_its_storage():
    model = nn.Sequential(nn.Linear(6, 4))
    weight, address, keys = model[0].weight, model[0].weight.data_ptr(), list(model.state_dict())
    assert rt.constrain(model, "0.weight", rt.Stiefel()) is weight is model[0].weight
    assert (weight.data_ptr(), list(model.state_dict())) == (address, keys)
    assert_close(weight @ weight.T, torch.eye(4))


def test_a_failed_constrain_changes_nothing():
    layer = nn.Linear(3, 2)
    before = layer.weight.clone()
    with pytest.raises(ValueError, match="weight, bias"):
        rt.constrain(layer, "kernel", rt.Stiefel())
    with pytest.raises(ValueError, match="square"):
        rt.constrain(layer, "weight", rt.SpecialOrthogonal())
    with pytest.raises(ValueError, match="Run the lazy module"):
        rt.constrain(nn.LazyLinear(3), "weight", rt.Stiefel())
    assert type(layer.weight) is nn.Parameter
    assert torch.equal(layer.weight, before)
