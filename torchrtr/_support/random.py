"""Random numbers: private generators for the library, and snapshots of the user's."""

import zlib
from collections.abc import Iterable

import torch
from torch import Tensor

_CPU = torch.device("cpu")


def private_generator(device: torch.device, *keys: int | str) -> torch.Generator:
    """A generator that depends on all keys.

    They are hashed: the CPU generator reads only 32 bits of a seed, and a small seed would repeat
    the numbers from which a user drew the starting point.
    """
    return torch.Generator(device).manual_seed(zlib.crc32(repr(("torchrtr", keys)).encode()))


def generator_on(device: torch.device, generator: torch.Generator) -> torch.Generator:
    """A private generator itself, or one with its seed where it cannot draw on that device."""
    if generator.device == device:
        return generator
    return private_generator(device, generator.initial_seed())


def devices_in_use(known: Iterable[torch.device] = ()) -> set[torch.device]:
    """These, and all others on which a user's function may compute. None is initialized for it."""
    devices = {_CPU, *known}
    for kind in ("cuda", "xpu", torch._C._get_privateuse1_backend_name()):
        module = vars(torch).get(kind)
        if module and hasattr(module, "is_initialized") and module.is_initialized():
            devices.update(torch.device(kind, index) for index in range(module.device_count()))
    return devices


class RandomState:
    """The state of torch's default generators on all devices in use, at its creation."""

    def __init__(self, known: Iterable[torch.device] = ()) -> None:
        self._states = {device: _state_of(device) for device in devices_in_use(known)}

    def is_current(self) -> bool:
        return all(torch.equal(state, _state_of(device)) for device, state in self._all())

    def restore(self) -> None:
        for device, state in self._all():
            if device == _CPU:
                torch.set_rng_state(state)
            else:
                torch.get_device_module(device).set_rng_state(state, device)

    def _all(self) -> Iterable[tuple[torch.device, Tensor]]:
        # A device that was initialized since had drawn nothing from its seed.
        for device in devices_in_use() - self._states.keys():
            generator = torch.Generator(device).set_state(_state_of(device))
            self._states[device] = generator.manual_seed(generator.initial_seed()).get_state()
        return self._states.items()


def _state_of(device: torch.device) -> Tensor:
    if device == _CPU:
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)
