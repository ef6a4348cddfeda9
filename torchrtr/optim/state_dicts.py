"""What our optimizers and wrapped ones add to torch's state dicts, and to their loading."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

StateDict = dict[str, Any]

HEADER = "torchrtr"
"""The key of the format version, the method, and what belongs to no single parameter."""


@contextmanager
def around_loading(
    optimizer: Optimizer,
    before: Callable[[StateDict], StateDict],
    after: Callable[[StateDict], None],
) -> Iterator[None]:
    """Run `before` and `after` between the user's load hooks and torch's own loading.

    `after` gets what `before` got: the state dict as those hooks have left it.
    """
    seen: list[StateDict] = []

    def note(_: Optimizer, state_dict: StateDict) -> StateDict:
        seen.append(state_dict)
        return before(state_dict)

    with (
        optimizer.register_load_state_dict_pre_hook(note),
        optimizer.register_load_state_dict_post_hook(lambda _: after(seen[-1]), prepend=True),
    ):
        yield


def stored_states(optimizer: Optimizer, state_dict: StateDict) -> Iterator[tuple[Tensor, Any]]:
    """Each parameter with its state as it was stored. torch casts that to the parameter's dtype."""
    for stored, group in zip(state_dict["param_groups"], optimizer.param_groups, strict=True):
        for key, parameter in zip(stored["params"], group["params"], strict=True):
            yield parameter, state_dict["state"].get(key, {})


def counted_steps(state_dict: StateDict) -> int:
    """The number of iterations so far, for a state dict without our header."""
    states = (state for state in state_dict["state"].values() if isinstance(state, dict))
    return max((int(state.get("step", 0)) for state in states), default=0)


def pack(entries: dict[str, Any]) -> bytes:
    """Scalars, flat vectors and lists of them: a line of JSON, and then the vectors' entries.

    A distributed checkpoint loads into the tensors and keys of a new optimizer's state dict, which
    has no vectors yet. Only a value that it cannot look into comes back as it was stored.
    """
    arrays = []

    def describe(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value.item()  # A NumPy scalar.
        arrays.append(array := value.numpy(force=True))
        return {"vector": array.dtype.str, "length": len(array)}

    line = json.dumps(entries, default=describe).encode()
    return b"".join([line, b"\n", *(array.tobytes() for array in arrays)])


def unpack(packed: bytes) -> dict[str, Any]:
    stream = io.BytesIO(packed)

    def read(entries: dict[str, Any]) -> Any:
        if "vector" not in entries:
            return entries
        dtype = np.dtype(entries["vector"])
        data = bytearray(stream.read(entries["length"] * dtype.itemsize))
        return torch.from_numpy(np.frombuffer(data, dtype))

    return json.loads(stream.readline(), object_hook=read)
