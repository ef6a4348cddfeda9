"""Private random number generators, so that the library never draws from the user's."""

import zlib

import torch


def private_generator(device: torch.device, *keys: int | str) -> torch.Generator:
    """A generator that depends on all keys.

    They are hashed: the CPU generator reads only 32 bits of a seed, and a small seed would repeat
    the numbers from which a user drew the starting point.
    """
    return torch.Generator(device).manual_seed(zlib.crc32(repr(("torchrtr", keys)).encode()))
