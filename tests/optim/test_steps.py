"""Steps along `.grad`: failures, weight decay, half precision, and what the closure returns."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.optim.gradient import partition

from helpers.cases import CASES, every_case, every_retraction, orthonormality, over
from helpers.optimizers import GRADIENT, Lion, along_gradients, over_optimizers, wrapped
from helpers.problems import randn, rayleigh


@pytest.mark.slow
@along_gradients
@every_retraction
@pytest.mark.parametrize(("lr", "size"), [(1e38, 1e3), (1e25, 1.0), (1.0, 1e30)])
def test_an_enormous_step_is_feasible_or_changes_nothing(make, case, name, lr, size):
    before, after = (rt.ManifoldParameter(torch.ones(2, 3), rt.Oblique()) for _ in range(2))
    x = rt.ManifoldParameter(case.point(real=torch.float32), case.manifold, name)
    parameters = [nn.Parameter(torch.ones(2)), before, x, after]
    optimizer = make([{"params": parameters[:2]}, {"params": [x]}, {"params": [after]}], lr=1e-3)
    for parameter in parameters:
        parameter.grad = randn(*parameter.shape, seed=3, dtype=parameter.dtype)
    optimizer.step()
    optimizer.param_groups[1]["lr"], x.grad = lr, size * x.grad
    values, state = copy.deepcopy((parameters, optimizer.state_dict()["state"]))
    try:
        optimizer.step()
    except (ValueError, RuntimeError):
        assert_close(parameters, values, rtol=0, atol=0)
        if make in GRADIENT.values():
            assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)
    else:
        assert case.manifold.contains(x)


@along_gradients
@pytest.mark.parametrize("failure", [math.nan, KeyboardInterrupt])
def test_a_failed_retraction_moves_no_stack_no_rows_and_no_plain_parameter(
    make, failure, monkeypatch
):
    def retract(x, u):
        if failure is KeyboardInterrupt:
            raise failure
        return failure * x

    monkeypatch.setattr(partition, "_CPU_BLOCK_ENTRIES", 64)
    parameters = [
        nn.Parameter(torch.ones(2)),
        *(rt.ManifoldParameter(torch.randn(3, 2), rt.Stiefel()) for _ in range(2)),
        rt.ManifoldParameter(torch.randn(50, 4), rt.Oblique()),
        rt.ManifoldParameter(torch.ones(3), rt.Sphere(), retract),
    ]
    values = copy.deepcopy(parameters)
    with pytest.raises((ValueError, KeyboardInterrupt)):
        make(parameters).step(lambda: sum(p.flatten()[0] + p.sin().sum() for p in parameters))
    assert_close(parameters, values, rtol=0, atol=0)


DECAYING = {
    "SGD": partial(rt.RiemannianSGD, momentum=0.9),
    "Adam": rt.RiemannianAdam,
    "decoupled": partial(rt.RiemannianAdam, decoupled_weight_decay=True),
    "wrapped Adam": wrapped(torch.optim.Adam),
    "wrapped Lion": wrapped(Lion),
}


@over_optimizers(DECAYING)
@pytest.mark.parametrize("beside_others", [False, True])
@pytest.mark.parametrize(
    "manifold",
    [
        rt.Oblique(),
        rt.Stiefel(),
        rt.SpecialOrthogonal(),
        rt.LevelSet(orthonormality),
        rt.GeneralizedStiefel(3 * torch.eye(4)),
    ],
    ids=str,
)
def test_weight_decay_does_nothing_where_the_norm_is_fixed(make, manifold, beside_others):
    start, ends = rt.SpecialOrthogonal().random(4, 4), []
    for decay in (0.0, 0.5):
        x, plain = rt.ManifoldParameter(start, manifold), nn.Parameter(torch.ones(2))
        optimizer = make([x, plain] if beside_others else [x], lr=0.01, weight_decay=decay)
        for _ in range(5):
            optimizer.step(lambda x=x, plain=plain: 1e-3 * x[0].sum() + 0 * plain.sum())
        assert (plain < 1).all() == (decay > 0 and beside_others)
        assert [group["weight_decay"] for group in optimizer.param_groups] == [decay]
        ends.append(x.data)
    assert_close(*ends, rtol=0, atol=0)


@over_optimizers({**DECAYING, "wrapped AdamW": wrapped(torch.optim.AdamW)})
@pytest.mark.parametrize(
    "manifold",
    [
        rt.SymmetricPositiveDefinite(),
        rt.PoincareBall(),
        rt.Hyperboloid(),
        rt.LevelSet(lambda x: (x**4).sum() - 1),
    ],
    ids=str,
)
def test_weight_decay_shrinks_the_others(make, manifold):
    x = rt.ManifoldParameter(manifold.random(3, 3), manifold)
    norm, optimizer = x.norm().item(), make([x], lr=0.01, weight_decay=0.5)
    for _ in range(5):
        optimizer.step(lambda: 0 * x.sum())
    assert x.norm() < 0.999 * norm


@pytest.mark.slow
@along_gradients
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@over([case for case in CASES if not case.complex])
def test_steps_below_the_spacing_of_half_precision_add_up(make, dtype, case):
    def advance(x, optimizer, lr, steps):
        optimizer.param_groups[0]["lr"], x.grad = lr, randn(*case.shape, seed=7).to(dtype).to(x)
        for _ in range(steps):
            optimizer.step()
        exact = optimizer.state[x].get("float32_copy", x.data)
        assert torch.equal(exact.to(x), x)
        return exact.clone()

    x = rt.ManifoldParameter(case.point(real=torch.float32).to(dtype), case.manifold)
    start = advance(x, optimizer := make([x]), 1e-6, 1)
    y = rt.ManifoldParameter(start, case.manifold)
    advance(y, reference := make([y]), 0, 1)
    end = advance(y, reference, 1e-4, 30)
    assert (advance(x, optimizer, 1e-4, 30) - end).norm() < 0.05 * (end - start).norm()


@along_gradients
def test_a_write_to_a_half_precision_parameter_outranks_its_float32_copy(make):
    x = rt.ManifoldParameter(torch.randn(8, 3).bfloat16(), rt.Stiefel())
    optimizer, loaded = make([x], lr=1e-4), rt.Stiefel().random(8, 3).bfloat16()
    optimizer.step(x.sum)
    x.data.copy_(loaded)
    optimizer.step(x.sum)
    assert_close(x.data, loaded, rtol=0, atol=0.01)


@along_gradients
@every_case
def test_with_lr_zero_no_bit_changes(make, case):
    x = rt.ManifoldParameter(case.point(real=torch.float32), case.manifold)
    make([x], lr=0.0).step(lambda: case.cost(x))
    assert torch.equal(x, case.point(real=torch.float32))


@along_gradients
@pytest.mark.parametrize("retain_graph", [False, True])
@pytest.mark.parametrize("report", [lambda loss: loss, torch.Tensor.detach, torch.Tensor.item])
def test_a_closure_may_report_a_loss_whose_backward_is_done(make, retain_graph, report):
    ends = []
    for with_closure in (False, True):
        x, cost = rayleigh()
        optimizer = make([x])
        for _ in range(3):
            optimizer.zero_grad()
            (loss := cost()).backward(retain_graph=retain_graph)
            nn.utils.clip_grad_value_([x], 0.5)
            optimizer.step((lambda loss=loss: report(loss)) if with_closure else None)
        ends.append(x.data)
    assert_close(*ends, rtol=0, atol=0)


@along_gradients
@pytest.mark.parametrize("clearing", [None, False, True])
def test_a_loss_from_before_the_step_is_differentiated_if_nobody_has(make, clearing):
    (x, cost), (y, same_cost) = rayleigh(), rayleigh()
    optimizer, reference = make([x]), make([y])
    for _ in range(3):
        if clearing is not None:
            optimizer.zero_grad(set_to_none=clearing)
        optimizer.step(lambda loss=cost(): loss)  # noqa: B008
        reference.step(same_cost)
    assert torch.equal(x, y)
    (loss := cost()).backward()
    assert optimizer.step(lambda: loss / 2) == loss / 2
