"""torchrtr.nn, against SciPy, closed forms and finite differences."""

import copy
import io

import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr.nn import BiMap, LogEig, ReEig, SPDBatchNorm, SVDLinear

from helpers.networks import spd_network
from helpers.problems import F64, randn

SPD = rt.SymmetricPositiveDefinite()


def with_spectrum(*values, seed=0):
    turn = torch.linalg.qr(randn(len(values), len(values), seed=seed)).Q
    return turn * torch.tensor(values, dtype=F64) @ turn.T


def test_a_star_import_leaves_torchs_nn_alone():
    exec("from torch import nn\nfrom torchrtr import *", names := {})
    assert names["nn"] is nn


def test_the_layers_compute_their_formulas():
    x, layer = with_spectrum(3, 2, 0.1), BiMap(3, 2, dtype=F64)
    assert_close(layer(x), layer.weight @ x @ layer.weight.T)
    assert_close(ReEig(0.5)(with_spectrum(3, 0.1, -2)), with_spectrum(3, 0.5, 0.5))
    assert_close(LogEig()(x).numpy(), scipy.linalg.logm(x.numpy()))


@pytest.mark.parametrize("values", [(1, 1, 1), (2, 2, 0.1), (0.1, 0.1, 3), (0.1, 1, 2)], ids=str)
@pytest.mark.parametrize("layer", [ReEig(0.5), LogEig()], ids=str)
def test_derivatives_at_repeated_eigenvalues(layer, values):
    x = with_spectrum(*values).requires_grad_()
    assert torch.autograd.gradcheck(layer, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, x, fast_mode=True)
    single = x.detach().float().requires_grad_()
    found, expected = (torch.autograd.grad(layer(z)[0].sum(), z)[0] for z in (single, x))
    assert_close(found, expected.float(), rtol=0, atol=1e-4)


@given(st.integers(0, 2**20), st.integers(-12, 12), st.integers(1, 6))
def test_reeig_makes_singular_covariances_usable_in_float32(seed, power, samples):
    signals = randn(4, 8, samples, seed=seed).float()
    x = (10.0**power * signals @ signals.mT).requires_grad_()
    LogEig()(SPDBatchNorm(8)(ReEig()(x)))[:, 0].sum().backward()
    assert x.grad.isfinite().all()


def test_batch_norm_moves_the_mean_to_its_bias_and_remembers_it():
    layer, x = SPDBatchNorm(3, 0.25, dtype=F64), SPD.random(2, 4, 3, 3, dtype=F64)
    layer.bias.data.copy_(with_spectrum(1, 2, 5))
    y = layer(x).detach().flatten(0, 1)
    assert SPD.log(layer.bias.data, y).sum(0).norm() < 1e-10
    assert_close(SPD.dist(y[0], y[1:4]), SPD.dist(x[0, 0], x[0, 1:]))
    expected = scipy.linalg.fractional_matrix_power(SPD.mean(x.flatten(0, 1)).numpy(), 0.25)
    assert_close(layer.running_mean.numpy(), expected)
    assert_close(layer.eval()(torch.from_numpy(expected)), layer.bias.data)
    assert_close(layer.running_mean.numpy(), expected)


@pytest.mark.parametrize("is_identity", [False, True])
def test_batch_norm_is_differentiated_through_its_mean(is_identity):
    layer = SPDBatchNorm(2, dtype=F64)
    x = torch.eye(2, dtype=F64).repeat(3, 1, 1) if is_identity else SPD.random(3, 2, 2, dtype=F64)
    inputs = x.requires_grad_(), layer.bias
    assert torch.autograd.gradcheck(lambda x, _: layer(x), inputs, fast_mode=True)


def test_a_closure_optimizer_updates_the_running_mean_once_a_step():
    model, x = spd_network(), SPD.random(4, 4, 4, dtype=F64)
    before = (once := copy.deepcopy(model))(x).square().sum()
    rt.RTR(model.parameters(), max_inner=2).step(lambda: model(x).square().sum())
    assert_close(model[1].running_mean, once[1].running_mean)
    assert model(x).square().sum() < before


def test_autocast_leaves_the_matrices_in_float32():
    model, x = spd_network(torch.float32)[:4], SPD.random(4, 4, 4)

    def outcome():
        return (y := model(x)), torch.autograd.grad(y[0].sum(), list(model.parameters()))

    expected = outcome()
    with torch.autocast("cpu"):
        assert_close(outcome(), expected, rtol=0, atol=0)


def test_reeig_gives_definite_matrices_in_half_precision():
    signals = randn(20, 6, 2).bfloat16()
    y = ReEig()(signals @ signals.mT)
    assert (y.dtype, SPD.contains(y)) == (torch.bfloat16, True)


def test_layers_save_and_load_like_torchs():
    model, x = spd_network(), SPD.random(4, 4, 4, dtype=F64)
    rt.RiemannianAdam(model.parameters(), 0.1).step(lambda: model(x).square().sum())
    torch.save(model.state_dict(), file := io.BytesIO())
    file.seek(0)
    with torch.device("meta"):
        twin = spd_network()
    twin.load_state_dict(torch.load(file), assign=True)
    for other in (twin, copy.deepcopy(model)):
        assert torch.equal(other.eval()(x), model.eval()(x))
        manifolds = other[0].weight.manifold, other[1].bias.manifold, other[5].V.manifold
        assert manifolds == (rt.Stiefel(), SPD, rt.Stiefel())


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 6), st.integers(-15, 15), st.booleans())
def test_from_linear_keeps_the_function_at_any_rank(rows, columns, rank, power, bias):
    layer, x = nn.Linear(columns, rows, bias).eval(), randn(3, columns).float()
    layer.weight.data.copy_(10.0**power * randn(rows, rank) @ randn(rank, columns, seed=1))
    layer.weight.requires_grad_(bias)
    random_state, atol = torch.get_rng_state(), 1e-5 * layer.weight.abs().max().item()
    with torch.autocast("cpu"):
        back = (new := SVDLinear.from_linear(layer)).to_linear()
    assert torch.equal(torch.get_rng_state(), random_state)
    assert_close(new(x), layer(x), rtol=1e-6, atol=atol)
    assert_close(back.state_dict(), layer.state_dict(), rtol=0, atol=atol)
    assert all(each.manifold.contains(each) for each in (new.U, new.V))
    assert (new.U.requires_grad, back.weight.requires_grad, back.training) == (bias, bias, False)


def test_a_lower_rank_keeps_the_largest_singular_values():
    layer = nn.Linear(3, 3, dtype=F64)
    layer.weight.data.copy_(with_spectrum(1, -3, 2))
    assert_close(SVDLinear.from_linear(layer, 2).weight, with_spectrum(0, -3, 2))


@pytest.mark.slow
def test_a_new_svd_linear_learns_a_map():
    layer, x, target = SVDLinear(4, 3, 2, dtype=F64), randn(20, 4), randn(3, 2) @ randn(2, 4)
    rt.RiemannianLBFGS(layer.parameters()).minimize(
        lambda: (layer(x) - x @ target.T).square().sum()
    )
    assert_close(layer.weight, target, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BiMap(2, 3), "at most in_size"),
        (lambda: BiMap(3, 2)(torch.eye(4)), "of size 3"),
        (lambda: LogEig()(torch.eye(2).numpy()), "as_tensor"),
        (lambda: ReEig(0), "eps"),
        (lambda: ReEig()(torch.ones(2, 3)), "square"),
        (lambda: LogEig()(torch.zeros(2, 2)), "ReEig before"),
        (lambda: SPDBatchNorm(2, 1.5), "momentum"),
        (lambda: SPDBatchNorm(2)(torch.eye(2)[None]), "eval"),
        (lambda: SVDLinear(2, 3, 3), "at most 2"),
        (lambda: SVDLinear.from_linear(nn.Conv1d(1, 1, 1)), "nn.Linear"),
        (lambda: SVDLinear.from_linear(nn.Linear(1, 1, device="meta")), "Load"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
