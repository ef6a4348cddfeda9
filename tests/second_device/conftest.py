"""These tests run on the emulated device, in a process of their own.

With TORCHRTR_DEVICE=cuda:0, those that take the fixture `device` run on that GPU instead.
"""

import os

import pytest
import torch

from helpers import emulated_device

REAL_DEVICE = os.environ.get("TORCHRTR_DEVICE")


@pytest.fixture
def device():
    return torch.device(REAL_DEVICE or emulated_device.DEVICE)


@pytest.fixture(autouse=True)
def needs_its_device(request):
    if not REAL_DEVICE:
        request.getfixturevalue("installed")
    elif "device" not in request.fixturenames:
        pytest.skip("it needs the emulated device")


@pytest.fixture(scope="session")
def installed():
    try:
        emulated_device.install()
    except emulated_device.UnavailableError as error:
        if os.environ.get("TORCHRTR_REQUIRE_KERNELS"):
            raise
        pytest.skip(f"no emulated device: {error}")
