"""Layers for positive definite matrices, whose gradients exist at repeated eigenvalues too."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._support.modes import outside_the_compiler
from .._support.options import check_integer, check_number, check_tensor
from .._support.precision import epsilon, precise
from .._support.statistics import record_statistic
from ..manifolds import SymmetricPositiveDefinite
from ..manifolds._formulas.branching import anywhere
from ..manifolds._formulas.implicit import eigenpairs
from ..manifolds._formulas.matrices import hermitian_part
from ..manifolds._formulas.spectral import Scalar, matrix_function
from ..manifolds.base import rounded_onto
from ..manifolds.precision_rule import Rounding, in_working_precision
from ..manifolds.retraction import OffManifoldError
from ..parameter import ManifoldParameter
from .frames import frame, randomize

_SPD = SymmetricPositiveDefinite()
# With eigenvalues of so many roundings of its trace, a matrix is regular for `dist` and `mean`.
_LEAST_EIGENVALUE = 8
_AT_LEAST_ONE = Scalar(lambda values: values.clamp_min(1))


class _GivesDefinite(nn.Module):
    def _rounding(self, method: str) -> Rounding:
        """A result in half precision stays positive definite."""
        return partial(rounded_onto, _SPD)


class BiMap(_GivesDefinite):
    """X ↦ WXWᵀ, where `weight` has orthonormal rows (Huang and Van Gool, 2017).

    >>> from torchrtr.nn import BiMap
    >>> BiMap(8, 4)(torch.eye(8).expand(5, 8, 8)).shape
    torch.Size([5, 4, 4])
    """

    def __init__(
        self, in_size: int, out_size: int, *, device: Any = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        check_integer("in_size", in_size)
        check_integer("out_size", out_size)
        if out_size > in_size:
            raise ValueError(
                f"BiMap({in_size}, {out_size}) would give singular matrices. "
                "Choose an out_size of at most in_size."
            )
        self.in_size, self.out_size = in_size, out_size
        self.weight = frame(out_size, in_size, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        randomize(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        _check_matrices(self, x, self.in_size)
        return self._mapped(x, self.weight)

    @in_working_precision
    def _mapped(self, x: Tensor, weight: Tensor) -> Tensor:
        return _congruence(x, weight)

    def extra_repr(self) -> str:
        return f"{self.in_size}, {self.out_size}"


class ReEig(_GivesDefinite):
    """Raises the eigenvalues of symmetric matrices to at least `eps` (Huang and Van Gool, 2017).

    Where rounding would swallow `eps`, it raises them to eight roundings of the matrix's trace.

    >>> from torchrtr.nn import ReEig
    >>> ReEig(0.5)(torch.tensor([2.0, 0.0]).diag()).diag()
    tensor([2.0000, 0.5000])
    """

    def __init__(self, eps: float = 1e-4) -> None:
        super().__init__()
        check_number("eps", eps)
        self.eps = float(eps)

    @in_working_precision
    def forward(self, x: Tensor) -> Tensor:
        _check_matrices(self, x)
        values, vectors = eigenpairs(x := hermitian_part(x))
        noise = _LEAST_EIGENVALUE * epsilon(x) * values.abs().sum(-1, keepdim=True)
        least = noise.clamp_min(self.eps)
        raised = matrix_function(x / least[..., None], _AT_LEAST_ONE, (values / least, vectors))
        return hermitian_part(least[..., None] * raised)

    def extra_repr(self) -> str:
        return f"eps={self.eps:g}"


class LogEig(nn.Module):
    """The logarithm of positive definite matrices, which ordinary layers can take from there.

    >>> from torchrtr.nn import LogEig
    >>> LogEig()(torch.tensor([2.0, 1.0]).diag()).diag()
    tensor([0.6931, 0.0000])
    """

    @in_working_precision
    def forward(self, x: Tensor) -> Tensor:
        _check_matrices(self, x)
        pairs = eigenpairs(x := hermitian_part(x))
        if not x.is_meta and anywhere(pairs[0] <= 0):
            raise OffManifoldError(
                f"LogEig got a matrix that is singular or indefinite in {x.dtype}, so it has no "
                "logarithm. Put a ReEig before it, or add a small multiple of the identity."
            )
        return hermitian_part(matrix_function(x, Scalar(torch.log), pairs))


class SPDBatchNorm(_GivesDefinite):
    """X ↦ G^½ M^-½ X M^-½ G^½, which moves the mean M to G (Brooks and others, 2019).

    G is the parameter `bias`. In training, M is the Fréchet mean over all leading axes, and
    `running_mean` goes the share `momentum` of the way to it. In evaluation, M is `running_mean`.

    >>> from torchrtr.nn import SPDBatchNorm
    >>> SPDBatchNorm(1)(torch.tensor([[[1.0]], [[4.0]]])).flatten().detach()
    tensor([0.5000, 2.0000])
    """

    running_mean: Tensor

    def __init__(
        self,
        size: int,
        momentum: float = 0.1,
        *,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_integer("size", size)
        check_number("momentum", momentum, 0, 1, ends="[]")
        self.size, self.momentum = size, float(momentum)
        identity = torch.eye(size, device=device, dtype=dtype)
        self.bias = ManifoldParameter(identity, _SPD)
        self.register_buffer("running_mean", identity)

    def reset_running_stats(self) -> None:
        nn.init.eye_(self.running_mean)

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        nn.init.eye_(self.bias)

    def forward(self, x: Tensor) -> Tensor:
        _check_matrices(self, x, self.size)
        if self.training and x.shape[:-2].numel() == 1:
            raise ValueError(
                "In training, SPDBatchNorm would map a single matrix to its bias. Pass a batch of "
                "several, or call .eval()."
            )
        return self._normalized(x, self.bias)

    @outside_the_compiler  # The mean's iteration would be compiled anew in each of its steps.
    @in_working_precision
    def _normalized(self, x: Tensor, bias: Tensor) -> Tensor:
        # The few single matrices cost little in double precision, and may be ill-conditioned.
        bias = precise(bias)
        mean = running = self.running_mean.to(bias.dtype, copy=True)
        if self.training and x.numel():
            mean = _SPD.mean(x.flatten(0, -3)).to(bias.dtype)
            moved = _between(running, mean.detach(), self.momentum)
            record_statistic(rounded_onto(_SPD, moved, self.running_mean.dtype), self.running_mean)
        return _congruence(x, (_power(bias, 0.5) @ _power(mean, -0.5)).to(x.dtype))

    def extra_repr(self) -> str:
        return f"{self.size}, momentum={self.momentum:g}"


def _power(x: Tensor, exponent: float) -> Tensor:
    return matrix_function(hermitian_part(x), Scalar(lambda values: values**exponent))


def _between(x: Tensor, y: Tensor, share: float) -> Tensor:
    """The point at this share of the geodesic from x to y."""
    return _congruence(_power(_congruence(y, _power(x, -0.5)), share), _power(x, 0.5))


def _congruence(x: Tensor, weight: Tensor) -> Tensor:
    """WXWᴴ. Each product has W on the right, where it takes the whole batch at once."""
    return hermitian_part((x @ weight.mH).mH @ weight.mH)


def _check_matrices(layer: nn.Module, x: Tensor, size: int | None = None) -> None:
    check_tensor("The input", x)
    if x.ndim < 2 or x.shape[-2:] != (size or x.shape[-1],) * 2:
        raise ValueError(
            f"{layer} needs square matrices{f' of size {size}' if size else ''} in the last two "
            f"axes, but the shape is {tuple(x.shape)}. From signals, form covariances first."
        )
    if not (x.is_floating_point() or x.is_complex()):
        raise ValueError(f"{layer} needs floating-point data, not {x.dtype}. Call .float() on it.")
