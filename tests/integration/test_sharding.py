"""FSDP2 on real gloo processes with different data, against one process on all the data."""

import subprocess
import sys

import pytest
import torch
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.testing import assert_close

import torchrtr as rt

from helpers import shards
from helpers.cases import over
from helpers.optimizers import ALONG_GRADIENTS, CLOSURE, closure_optimizers
from helpers.problems import LOOPBACK
from helpers.shards import MAKERS, TOKENS, Network, OnePoint, logged, train

pytestmark = pytest.mark.slow


def run(size, folder):
    command = sys.executable, "-m", shards.__name__
    processes = [
        subprocess.Popen([*command, str(rank), str(size), folder], env=LOOPBACK)
        for rank in range(size)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * size
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(size)]


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    return run(2, tmp_path_factory.mktemp("two"))


@pytest.fixture(scope="module")
def two_by_two(tmp_path_factory):
    return run(4, tmp_path_factory.mktemp("four"))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("ranks", ["both", "two_by_two"])
def test_shards_make_the_iterates_and_the_log_of_one_process(request, ranks, name):
    first, *others = request.getfixturevalue(ranks)
    assert_close(first[name], logged(Network(), MAKERS[name], TOKENS))
    assert {"grad_norm", "grad_norm/tall.weight", "constraint_error"} < {
        k for k, _ in first[name][1]
    }
    for found in others:
        assert_close(found[name], (first[name][0], {}), rtol=0, atol=0)


@pytest.mark.parametrize("name", ALONG_GRADIENTS)
@over(shards.REAL_CASES)
def test_every_manifold_can_be_sharded(both, name, case):
    assert_close(both[0][name, str(case)], logged(OnePoint(case), MAKERS[name], TOKENS))


@pytest.mark.parametrize("way", ["late", "ignored", "logger on one rank"])
def test_other_ways_to_set_it_up(both, way):
    if way == "ignored" and not shards.HAS_IGNORED_PARAMS:
        pytest.skip("needs torch 2.7")
    model = Network()
    alone = train(model, MAKERS["Adam"](model.parameters()), TOKENS)
    assert_close([found[way] for found in both], [alone, alone])


def test_a_sharded_parameter_can_be_unconstrained(both):
    tall = [name for name, _ in Network().named_parameters()].index("tall.weight")
    assert [rt.Stiefel().contains(both[0][way][tall]) for way in ("late", "released")] == [1, 0]


def test_zero_redundancy_can_be_wrapped(both):
    model = Network()
    alone = train(model, MAKERS["wrapped"](model.parameters()), TOKENS, 1)
    assert_close([found["zero"] for found in both], [alone, alone])


def test_a_failure_in_one_shard_stops_all_ranks_and_changes_nothing(both):
    for found in both:
        assert len(found["failures"]) == 9
        for key, (error, before, after) in found["failures"].items():
            assert "NaN or inf, so no parameter was changed" in error, key
            assert_close(after, before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "key",
    [
        (name, way)
        for name in ALONG_GRADIENTS
        for way in ("torch.float64", "torch.bfloat16", "whole")
    ]
    + [(name,) for name in CLOSURE],
    ids=" ".join,
)
def test_distributed_checkpoints_resume_exactly(both, key):
    for found in both:
        assert_close(*found[("resumed", *key)], rtol=0, atol=0)


def test_what_does_not_work_on_shards_says_so(both):
    for found in both:
        assert "which FSDP does not give" in found["closure"]
        assert "riemannian(optimizer)" in found["foreign"]


@closure_optimizers
@pytest.mark.parametrize("whole", [False, True])
def test_torchs_state_dict_functions_keep_a_solvers_state(make, whole):
    model, options = Network(), StateDictOptions(full_state_dict=whole)
    old, new = make(model.parameters()), make(model.parameters())
    old.minimize(lambda: model(TOKENS), max_iter=3)
    weights, state = get_state_dict(model, old, options=options)
    new.state.clear()  # As after loading format 1.
    set_state_dict(model, new, model_state_dict=weights, optim_state_dict=state, options=options)
    for part in ("torchrtr", "param_groups"):
        assert new.state_dict()[part] == old.state_dict()[part]
