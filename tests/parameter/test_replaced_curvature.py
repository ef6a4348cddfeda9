"""A module's manifold follows a curvature that is replaced, or warns that it cannot."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchrtr as rt

pytestmark = pytest.mark.filterwarnings("error")


class Radius(nn.Module):
    """The distance from the origin to a fixed point."""

    def __init__(self, is_constrained=True, keeps_ball=True):
        super().__init__()
        one = torch.ones(())
        self.c = rt.ManifoldParameter(one, rt.Positive()) if is_constrained else nn.Parameter(one)
        self.ball = rt.PoincareBall(self.c) if keeps_ball else None

    def forward(self):
        ball = self.ball or rt.PoincareBall(self.c)
        return ball.dist(torch.zeros(1), torch.tensor([0.25]))


def radius(c):
    return pytest.approx(2 * math.atanh(0.25 * c**0.5) / c**0.5, rel=1e-5)


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_the_manifold_follows_an_assigned_curvature(device, is_constrained):
    with torch.device(device):
        model = copy.deepcopy(Radius(is_constrained))
    assert repr(model.ball).startswith("PoincareBall(c=")
    model.load_state_dict({"c": torch.tensor(4.0)}, assign=True)
    assert model().item() == radius(4)
    rt.RiemannianSGD(model.parameters(), lr=0.1).step(model)
    assert model.c < 4


@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_manifold_that_is_held_elsewhere_warns(is_constrained):
    model = Radius(is_constrained)
    ball, model.c = model.ball, nn.Parameter(torch.tensor(4.0))
    with pytest.warns(UserWarning, match="in forward"):
        ball.exp0(torch.ones(1))


def test_to_empty_warns():
    with torch.device("meta"):
        model = Radius()
    model.to_empty(device="cpu")
    with pytest.warns(UserWarning, match="in forward"):
        model.ball.exp0(torch.ones(1, device="meta"))


def test_a_functional_call_warns_and_leaves_both_models_alone():
    model, other = Radius(), Radius()
    functional_call(Radius(keeps_ball=False), {"c": other.c})
    with pytest.warns(UserWarning, match="in forward"):
        functional_call(model, {"c": other.c})
    assert model().item() == other().item() == radius(1)


def test_a_manifold_that_is_built_in_forward_is_always_right():
    with torch.device("meta"):
        model = Radius(keeps_ball=False)
    model.to_empty(device="cpu").load_state_dict({"c": torch.tensor(4.0)})
    assert functional_call(model, {"c": torch.tensor(9.0)}).item() == radius(9)
    assert model().item() == radius(4)
