"""Refusing parameters that share memory, where a step of one would spoil the other."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...parameter import ManifoldParameter, geometry_of, is_constrained


class AliasWatch:
    """Looks again only when a parameter has other memory than at the last step."""

    def __init__(self) -> None:
        self._addresses: list[int] = []

    def refuse(self, parameters: Sequence[Tensor]) -> None:
        addresses = list(map(_address, parameters))
        if addresses != self._addresses:
            refuse_aliases(parameters)
            self._addresses = addresses


def refuse_aliases(parameters: Sequence[Tensor]) -> None:
    """Raises if a constrained parameter shares entries with another parameter."""
    trained = [p for p in dict.fromkeys(parameters) if p.requires_grad and _address(p)]
    unfinished: list[Tensor] = []
    for parameter in sorted(trained, key=_address):
        unfinished = [p for p in unfinished if _end(p) > _address(parameter)]
        for other in unfinished:
            constrained = next(filter(is_constrained, (parameter, other)), None)
            if constrained is not None and other.device == parameter.device:
                raise ValueError(
                    f"A parameter of shape {tuple(constrained.shape)} on "
                    f"{geometry_of(constrained).manifold} shares its memory with another "
                    "parameter, so one's step would undo the other's. No parameter was changed. "
                    "To tie weights, use one parameter in both places: decoder.weight = "
                    "encoder.weight. Otherwise clone one of them."
                )
        unfinished.append(parameter)


def _address(parameter: Tensor) -> int:
    """0 if it has no plain memory of its own."""
    is_plain = type(parameter) in (Tensor, nn.Parameter, ManifoldParameter)
    return parameter.data_ptr() if is_plain and parameter.layout is torch.strided else 0


def _end(parameter: Tensor) -> int:
    """The end of the first run of entries without a gap. Other parameters may fill the gaps."""
    length = 1
    for stride, size in sorted(zip(parameter.stride(), parameter.shape, strict=True)):
        length *= size if stride == length else 1
    return _address(parameter) + min(length, parameter.numel()) * parameter.itemsize
