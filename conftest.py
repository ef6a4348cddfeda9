"""Settings for the tests and for the examples in docstrings."""

import signal

import pytest
import torch
from hypothesis import settings

import torchrtr

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The test problems are tiny, and the tests run in parallel.
torch.set_num_threads(1)
# A job in the background starts with Ctrl-C ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def docstring_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update({name: getattr(torchrtr, name) for name in torchrtr.__all__})
        doctest_namespace["torch"] = torch
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
