"""The product of the parameters' manifolds, with its tangent vectors as one flat real vector."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support.precision import epsilon, widen, working_dtype
from .._support.sharding import is_sharded
from ..manifolds import Box, Euclidean
from ..manifolds.base import flatten, real_entries
from ..parameter import geometry_of
from .bounds import Bounds, bounds_of

Values = list[Tensor]
"""A tensor for each parameter, in the shape and dtype of its point."""


def check_solvable(parameters: Sequence[Tensor]) -> None:
    """Refuse parameters on which a closure cannot be minimized, or its Hessian examined."""
    remedy = "For training, RiemannianSGD, RiemannianAdam and riemannian(optimizer) work there"
    if any(map(is_sharded, parameters)):
        raise TypeError(
            "Closure optimizers, minimize and λmin need whole parameters and second derivatives, "
            f"which FSDP does not give. {remedy}. Or keep the model whole, with process_group=."
        )
    if any(parameter.device.type == "mps" for parameter in parameters):
        raise TypeError(
            "Closure optimizers, minimize and λmin do their tests in float64, which MPS does not "
            f"have. {remedy}. Or move the parameters to the CPU."
        )


class Space:
    """The trainable parameters as one manifold. It alone writes to them."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        check_solvable(parameters)
        self.parameters = [p for p in parameters if p.requires_grad and p.numel()]
        self.geometries = [geometry_of(parameter) for parameter in self.parameters]
        self.device = (self.parameters or parameters)[0].device
        self.dtype = torch.float32
        for parameter in self.parameters:
            self.dtype = torch.promote_types(self.dtype, working_dtype(parameter.dtype).to_real())
        self.epsilon = max((epsilon(p) for p in self.parameters), default=0.0)
        self.tiny = max(
            (torch.finfo(working_dtype(p.dtype)).tiny for p in self.parameters), default=0.0
        )
        self.flats = [type(each.manifold) is Euclidean for each in self.geometries]
        self.boxes = [isinstance(each.manifold, Box) for each in self.geometries]
        self.bounds = self._bounds() if any(self.boxes) else None
        self._sizes = [real_entries(parameter) for parameter in self.parameters]
        # In the usual case, parameters, points and flat vectors need no conversions.
        self._is_uniform = all(
            (p.dtype, p.device, g.is_reshaped) == (self.dtype, self.device, False)
            for p, g in zip(self.parameters, self.geometries, strict=True)
        )
        # With one such parameter, the calls made for each Hessian product take a short cut.
        is_single = self._is_uniform and len(self.parameters) == 1
        self.single_shape = tuple(self.parameters[0].shape) if is_single else ()
        self._loaded: Values | None = None
        self._written = False
        self.dimension: int | None = None

    def _bounds(self) -> Bounds:
        pairs = zip(self.geometries, self.parameters, strict=True)
        points = [geometry.as_point(p.detach()).to(p.dtype) for geometry, p in pairs]
        manifolds = [geometry.manifold for geometry in self.geometries]
        return bounds_of(manifolds, points, self.device, self.dtype)

    def read(self) -> Values:
        """A copy of what the parameters hold."""
        self._loaded = self.as_points([parameter.detach().clone() for parameter in self.parameters])
        return self._loaded

    def load(self, values: Values) -> None:
        """Make the parameters hold these values.

        Writing through `.data` hides the change from autograd. So a point's graph outlives a
        visit to a trial point, and is right again once its own values are back.
        """
        if values is self._loaded:
            return
        self._loaded, self._written = None, True
        for parameter, stored in zip(self.parameters, self.as_stored(values), strict=True):
            parameter.data.copy_(stored)
        self._loaded = values

    def mark_changed(self) -> None:
        """Note that the parameters are about to be changed in place by someone else."""
        self._loaded = None

    def release(self, values: Values) -> None:
        """Leave these values in the parameters, and let autograd know that they have changed."""
        self.load(values)
        if self._written:
            torch.autograd.graph.increment_version(self.parameters)

    def as_points(self, stored: list[Tensor]) -> Values:
        if self._is_uniform:
            return stored
        return [g.as_point(tensor) for g, tensor in zip(self.geometries, stored, strict=True)]

    def as_stored(self, values: Values) -> list[Tensor]:
        if self._is_uniform:
            return values
        triples = zip(self.geometries, values, self.parameters, strict=True)
        return [geometry.as_stored(value, parameter) for geometry, value, parameter in triples]

    def stacks_as_points(self, stacks: Values) -> Values:
        return self._for_each_of(self.as_points, stacks)

    def stacks_as_stored(self, stacks: Values) -> Values:
        return self._for_each_of(self.as_stored, stacks)

    def _for_each_of(self, convert: Callable[[Values], Values], stacks: Values) -> Values:
        if self._is_uniform:
            return stacks
        converted = [convert(list(values)) for values in zip(*stacks, strict=True)]
        return [torch.stack(each) for each in zip(*converted, strict=True)]

    def retract(self, values: Values, vectors: Values, moving: Sequence[bool]) -> Values:
        """The new point, rounded as the parameters will hold it."""
        moved = []
        for index, (x, u) in enumerate(zip(values, vectors, strict=True)):
            y = self.geometries[index].retraction(x, u) if moving[index] else x
            if not isinstance(y, Tensor) or y.shape != x.shape:
                raise ValueError(f"A retraction must return a tensor of shape {tuple(x.shape)}.")
            moved.append(y)
        return self.rounded(moved)

    def rounded(self, values: Values) -> Values:
        """The values as the parameters would hold them."""
        if self._is_uniform and all(x.dtype is self.dtype for x in values):
            return values
        triples = zip(self.geometries, values, self.parameters, strict=True)
        return [widen(geometry.rounded(x, parameter.dtype)) for geometry, x, parameter in triples]

    def flatten(self, tensors: Values) -> Tensor:
        if shape := self.single_shape:
            return tensors[0] if len(shape) == 1 else tensors[0].flatten()
        if len(tensors) == 1:
            return flatten(tensors[0])
        pieces = [flatten(tensor) for tensor in tensors]
        if not pieces:
            return torch.zeros(0, dtype=self.dtype, device=self.device)
        return torch.cat(
            pieces if self._is_uniform else [piece.to(self.device) for piece in pieces]
        )

    def split(self, flat: Tensor, like: Values) -> Values:
        """The inverse of `flatten`."""
        if shape := self.single_shape:
            return [flat if len(shape) == 1 else flat.view(shape)]
        pieces = [flat] if len(like) == 1 else flat.split_with_sizes(self._sizes)
        if self._is_uniform:
            return [
                piece if x.ndim == 1 else piece.view(x.shape)
                for piece, x in zip(pieces, like, strict=True)
            ]
        return [
            (torch.complex(piece[::2], piece[1::2]) if x.is_complex() else piece).view_as(x).to(x)
            for piece, x in zip(pieces, like, strict=True)
        ]

    def split_rows(self, rows: Tensor, like: Values) -> Values:
        """`split` for each row of a matrix: a stack for each parameter."""
        stacks = []
        for piece, x in zip(rows.split_with_sizes(self._sizes, 1), like, strict=True):
            entries = torch.complex(piece[:, ::2], piece[:, 1::2]) if x.is_complex() else piece
            stacks.append(entries.reshape(len(rows), *x.shape).to(x))
        return stacks

    def flatten_stacks(self, stacks: Values) -> Tensor:
        """The inverse of `split_rows`."""
        pieces = [flatten(stack).view(len(stack), -1).to(self.device) for stack in stacks]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def entries_of(self, chosen: Sequence[bool]) -> Tensor:
        """Which entries of a flat vector belong to the chosen parameters."""
        pairs = zip(self._sizes, chosen, strict=True)
        return torch.cat([torch.full((size,), flag, device=self.device) for size, flag in pairs])

    def noise(self, generator: torch.Generator, dtype: torch.dtype | None = None) -> Tensor:
        """Standard normal entries. They are drawn in `dtype`, which is far quicker for float32."""
        size, dtype = sum(self._sizes), dtype or self.dtype
        return torch.randn(size, dtype=dtype, device=self.device, generator=generator).to(
            self.dtype
        )
