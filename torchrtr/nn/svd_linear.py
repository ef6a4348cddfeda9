"""A linear layer that holds its singular value decomposition."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.modes import full_precision
from .._support.options import check_integer
from .._support.precision import precise
from .frames import frame, randomize


class SVDLinear(nn.Module):
    """A linear layer with the weight U diag(s) Vᵀ, where `U` and `V` are on `Stiefel`.

    `s` is a plain parameter, so its entries can change their order and their signs.

    Args:
        rank: the length of `s`. The default is the smaller of the two sizes.

    >>> from torchrtr.nn import SVDLinear
    >>> trained, x = torch.nn.Linear(5, 3), torch.randn(5)
    >>> torch.allclose(SVDLinear.from_linear(trained)(x), trained(x), atol=1e-6)
    True
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int | None = None,
        bias: bool = True,
        *,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_integer("in_features", in_features)
        check_integer("out_features", out_features)
        check_integer("rank", rank, optional=True)
        full = min(in_features, out_features)
        if rank is not None and rank > full:
            raise ValueError(
                f"A {out_features} × {in_features} weight cannot have rank {rank}. "
                f"Choose at most {full}, or leave rank out."
            )
        self.in_features, self.out_features, self.rank = in_features, out_features, rank or full
        factory = {"device": device, "dtype": dtype}
        self.U = frame(out_features, self.rank, **factory)
        self.s = nn.Parameter(torch.empty(self.rank, **factory))
        self.V = frame(in_features, self.rank, **factory)
        self.bias: nn.Parameter | None
        self.register_parameter(
            "bias", nn.Parameter(torch.empty(out_features, **factory)) if bias else None
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """The weight gets the norm that `nn.Linear`'s has on average, and the bias its range."""
        randomize(self.U)
        randomize(self.V)
        nn.init.constant_(self.s, (self.out_features / (3 * self.rank)) ** 0.5)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(self.in_features**-0.5), self.in_features**-0.5)

    @property
    def weight(self) -> Tensor:
        """The product of the factors, for code that reads a linear layer's weight."""
        return self.U * self.s @ self.V.mH

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x @ (self.V.conj() * self.s), self.U, self.bias)

    @classmethod
    def from_linear(cls, layer: nn.Linear, rank: int | None = None) -> "SVDLinear":
        """A layer with the same function; with `rank`, the nearest one of that rank.

        It keeps the device, the dtype, the mode and what is frozen, and shares no memory.
        """
        if not isinstance(layer, nn.Linear):
            raise TypeError(
                f"from_linear needs an nn.Linear, not {type(layer).__name__}. "
                "Copy the weight and the bias into one first."
            )
        weight = layer.weight
        if nn.parameter.is_lazy(weight) or weight.is_meta or not weight.isfinite().all():
            raise ValueError("The layer has no finite weights. Load or initialize them first.")
        (rows, columns), has_bias = weight.shape, layer.bias is not None
        new = cls(columns, rows, rank, has_bias, device="meta", dtype=weight.dtype)
        new.to_empty(device=weight.device).train(layer.training)
        left, values, right = torch.linalg.svd(precise(weight.detach()), full_matrices=False)
        for factor, value in ((new.U, left), (new.s, values), (new.V, right.mH)):
            _take_over(factor, value[..., : new.rank], weight.requires_grad)
        if new.bias is not None:
            _take_over(new.bias, layer.bias, layer.bias.requires_grad)
        return new

    def to_linear(self) -> nn.Linear:
        """An `nn.Linear` with the same function."""
        s, has_bias = self.s, self.bias is not None
        layer = nn.Linear(self.in_features, self.out_features, has_bias, "meta", s.dtype)
        layer.to_empty(device=s.device).train(self.training)
        with torch.no_grad(), full_precision([s.device]):
            weight = precise(self.U) * s @ precise(self.V).mH
        _take_over(layer.weight, weight, any(p.requires_grad for p in (self.U, s, self.V)))
        if self.bias is not None:
            _take_over(layer.bias, self.bias, self.bias.requires_grad)
        return layer

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, rank={self.rank}, bias={self.bias is not None}"


def _take_over(parameter: Tensor, value: Tensor, requires_grad: bool) -> None:
    parameter.detach().copy_(value.detach())
    parameter.requires_grad_(requires_grad)
