"""The tensors that define a manifold, such as the B of XᴴBX = I."""

from typing import Any

import torch
from torch import Tensor

from .._support.options import warn_if_learnable
from .._support.precision import widen
from ._formulas.branching import is_transformed
from .base import Manifold


class Constant:
    """A tensor that is moved to each device and dtype once."""

    def __init__(self, value: Tensor) -> None:
        self._value = value
        self._converted: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._value.to(x)
        if (value := self._converted.get((x.device, x.dtype))) is None:
            with torch.inference_mode(False):
                value = self._value.to(x.dtype).to(x.device)
            if type(value) is Tensor and not is_transformed(value):  # Not a tracer's stand-in.
                self._converted[x.device, x.dtype] = value
        return value


class DefinedByTensors(Manifold):
    """An immutable value that compares, prints and pickles as its constructor's arguments."""

    _arguments: dict[str, Tensor]

    def _keep(self, **arguments: Any) -> list[Tensor]:
        """Keep copies. They are returned in double precision; on the CPU, since MPS has none."""
        for name, value in arguments.items():
            if not isinstance(value, Tensor):
                raise TypeError(
                    f"{name} must be a tensor, not {type(value).__name__}. "
                    f"Use torch.as_tensor({name})."
                )
            warn_if_learnable(name, value)
        kept = {name: widen(value.detach().to_dense()).clone() for name, value in arguments.items()}
        vars(self)["_arguments"] = kept
        return [
            each.cpu().to(torch.promote_types(each.dtype, torch.float64)) for each in kept.values()
        ]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A manifold is immutable. Make a new one.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DefinedByTensors) or self._built_in() is not other._built_in():
            return False
        pairs = zip(self._arguments.values(), other._arguments.values(), strict=True)
        return self is other or all(torch.equal(a.cpu(), b.cpu()) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(tuple(each.shape for each in self._arguments.values()))

    def __repr__(self) -> str:
        name, first = next(iter(self._arguments.items()))
        return f"{self._built_in().__name__}({name} of shape {tuple(first.shape)})"

    def __reduce__(self) -> tuple[Any, ...]:
        # `module.to` does not reach a manifold, so a file must not depend on its first device.
        return self._built_in(), tuple(each.cpu() for each in self._arguments.values())

    def _built_in(self) -> type:
        """A user's subclass may take other arguments."""
        return next(c for c in type(self).__mro__ if c.__module__.startswith(__package__))

    def require_point_shape(self, x: Tensor) -> None:
        super().require_point_shape(x)
        for name, value in self._arguments.items():
            if value.is_complex() and not x.is_complex():
                raise ValueError(f"{name} is complex, so the data must be complex too.")
