"""Two real gloo processes on loopback, against one process on all the data."""

import math
import re
import socket
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from helpers import ranks
from helpers.optimizers import ALONG_GRADIENTS, CLOSURE
from helpers.problems import LOOPBACK, ROOT, scalars

pytestmark = pytest.mark.slow
MAKERS = {**ALONG_GRADIENTS, **CLOSURE}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    command = sys.executable, "-m", ranks.__name__
    processes = [subprocess.Popen([*command, str(rank), folder], env=LOOPBACK) for rank in (0, 1)]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0, 3]
    finally:
        for process in processes:
            process.kill()
    return folder


@pytest.fixture(scope="module")
def both(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("name", [*MAKERS, *(f"wrapped {name}" for name in CLOSURE)])
def test_two_ranks_make_the_iterates_of_one_process(both, name):
    assert_close(both[0][name], both[1][name], rtol=0, atol=0)
    alone = ranks.train(MAKERS[name.split()[-1]], ranks.build(), ranks.INPUTS)
    assert_close(both[0][name], alone)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ("saddle", ("second_order", pytest.approx(1))),
        ("callback", ("stopped", 2)),
        ("max_time", ("max_time", 0)),
        ("nan and unused", (1, 2)),
        ("fallback", ("second_order", "finite_difference", pytest.approx(6 / math.sqrt(8 / 3)))),
    ],
)
def test_what_happens_on_one_rank_is_decided_by_both(both, event, expected):
    assert both[0][event] == both[1][event]
    assert both[0][event][: len(expected)] == expected


def test_the_layers_for_covariances_train_under_ddp(both):
    alone = ranks.train_on_covariances(ranks.spd_network(), ranks.EVEN)
    assert_close([found["spd"] for found in both], [alone, alone])


def test_misuse_gets_a_clear_error_on_both_ranks(both):
    for found in both:
        assert "process_group=" in found["no group"]
        assert "different parameters" in found["drift"]


def test_only_rank_zero_logs(folder):
    assert scalars(folder / "log0")["lambda_min"][0] < 0
    assert not (folder / "log1").exists()


def test_when_a_rank_dies_the_other_fails_with_its_parameters_intact(folder):
    error, accepted, parameters = torch.load(folder / "survivor.pt")
    assert (error != "no error", len(accepted)) == (True, 2)
    assert_close(parameters, accepted[-1], rtol=0, atol=0)


def test_the_torchrun_example(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    example = ROOT / "examples" / "distributed_pca.py"
    done = subprocess.run(
        [*launch, example], env=LOOPBACK, cwd=tmp_path, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("second_order") == 1
    assert float(re.search(r"distance to eigh's subspace: (.*)", done.stdout)[1]) < 1e-7
