"""These tests run on the emulated device, in a process of their own."""

import os

import pytest

from helpers import emulated_device


@pytest.fixture(scope="session", autouse=True)
def installed():
    try:
        emulated_device.install()
    except emulated_device.UnavailableError as error:
        if os.environ.get("TORCHRTR_REQUIRE_KERNELS"):
            raise
        pytest.skip(f"no emulated device: {error}")
