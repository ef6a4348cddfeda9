"""The emulated device keeps those rules of CUDA on which the other tests rely."""

import pytest
import torch

from helpers.emulated_device import DEVICE, Counts


def test_tensors_of_two_devices_do_not_mix():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    with pytest.raises(TypeError, match="numpy"):
        torch.ones(2, device=DEVICE).numpy()


def test_gradients_cross_between_devices():
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    x.to(DEVICE).square().sum().backward()
    assert x.grad.tolist() == [2, 4]


def test_the_device_has_its_own_random_numbers():
    state = torch.get_rng_state()
    assert torch.rand(3, device=DEVICE).tolist() != torch.rand(3, device=DEVICE).tolist()
    assert torch.equal(state, torch.get_rng_state())


def test_uploads_launches_and_reads_are_counted():
    with Counts() as counts:
        torch.ones(3).to(DEVICE).sin().sum().item()
    assert (counts.uploads, counts.launches, counts.reads) == (1, 2, 1)
