"""Optimizers beside torch.compile, activation checkpointing, and hooks."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchrtr as rt

from helpers.optimizers import (
    ALL,
    ALONG_GRADIENTS,
    closure_optimizers,
    every_optimizer,
    over_optimizers,
)
from helpers.problems import brockett, randn, torch_style


# The compiler looks at the returned loss, and hides this warning unless warnings are errors.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
@every_optimizer
@pytest.mark.parametrize("method", ["step", "minimize"])
def test_a_step_inside_a_compiled_function_is_the_eager_one(make, method):
    def end(wrap):
        x, cost, _ = brockett()
        optimizer, options = make([x]), {"max_iter": 2} if method == "minimize" else {}

        def advance():
            getattr(optimizer, method)(cost, **options)
            return x.sin()

        advance = wrap(advance)
        return [advance() for _ in range(3)]

    torch.compiler.reset()
    assert_close(end(torch.compile(backend="eager")), end(lambda f: f), rtol=0, atol=0)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.1)
        self.other = nn.TransformerEncoderLayer(4, 2, 4, dropout=0)
        self.norm = nn.BatchNorm1d(2)
        rt.constrain(self, "other.linear1.weight", rt.Stiefel())

    def forward(self, inputs):
        return self.norm(self.other(self.attention(inputs))).sin()


@closure_optimizers
@pytest.mark.parametrize("calls_backward", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_activation_checkpointing_changes_neither_iterates_nor_statistics(
    make, calls_backward, compiled
):
    plain, inputs = Encoder(), randn(5, 2, 4, dtype=torch.float32)
    twin = copy.deepcopy(plain)
    inner = torch.compile(twin, backend="aot_eager") if compiled else twin
    for model, forward in (
        (plain, lambda: plain(inputs)),
        (twin, lambda: checkpoint(inner, inputs, use_reentrant=False)),
    ):
        torch.manual_seed(1)
        optimizer = make(model.parameters())

        def cost(forward=forward):
            return (forward() - inputs).square().mean()

        for _ in range(2):
            optimizer.step(torch_style(optimizer, cost) if calls_backward else cost)
    assert twin.norm.num_batches_tracked == 2
    assert_close(twin.state_dict(), plain.state_dict())


def test_a_solve_through_checkpointed_attention_has_its_derivative():
    keys = randn(1, 1, 4, 3).requires_grad_()

    def attend(x):
        return nn.functional.scaled_dot_product_attention(x[None, None, None], keys, keys)

    gradients = []
    for run in (attend, lambda x: checkpoint(attend, x, use_reentrant=False)):
        found = rt.minimize(lambda x, run=run: run(x).sum() + x[0], randn(3), rt.Sphere())
        with sdpa_kernel(SDPBackend.MATH):  # As the manual asks.
            gradients += torch.autograd.grad(found.point[1], keys)
    assert gradients[0].any()
    assert_close(*gradients)


@over_optimizers({**ALL, **ALONG_GRADIENTS})
def test_load_hooks_are_honoured(make):
    x, cost, _ = brockett()
    old, new, seen = make([x]), make([x]), []
    old.step(cost)

    def unwrap_and_reset(_, wrapped):
        stored = wrapped["inside"]
        state = {k: {n: 0 * v for n, v in each.items()} for k, each in stored["state"].items()}
        return {**stored, "state": state, "torchrtr": {**stored["torchrtr"], "iteration": 7}}

    def mark(optimizer):
        seen.append(optimizer.state_dict()["torchrtr"]["iteration"])
        optimizer.state[x].update({name: value + 1 for name, value in optimizer.state[x].items()})

    new.register_load_state_dict_pre_hook(unwrap_and_reset)
    new.register_load_state_dict_post_hook(mark)
    new.load_state_dict({"inside": old.state_dict()})
    assert seen == [7]
    assert new.state[x].keys() == old.state[x].keys()
    assert all((value == 1).all() for value in new.state[x].values())


@every_optimizer
def test_state_entries_of_others_are_left_alone(make):
    def run(foreign):
        points = [rt.ManifoldParameter(randn(4, 2, seed=k), rt.Stiefel()) for k in range(2)]
        parameters = [*points, nn.Parameter(randn(3))]
        optimizer = make(parameters)
        optimizer.state[points[0]].update(foreign)
        optimizer.state[parameters[2]].update(foreign)
        optimizer.state["shared"].update(foreign)
        for _ in range(3):
            optimizer.step(lambda: sum((3 * p).sin().sum() for p in parameters))
            optimizer.load_state_dict(optimizer.state_dict())
        for key in (points[0], parameters[2], "shared"):
            assert_close({name: optimizer.state[key][name] for name in foreign}, foreign)
        return parameters

    assert_close(run({"count": 3, "slow": randn(7), "nested": {"a": 1.0}}), run({}), rtol=0, atol=0)
