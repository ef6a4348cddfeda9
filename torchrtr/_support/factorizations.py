"""`eigh` and QR for stacks of any size.

On CUDA torch hands a whole stack to cuSOLVER's batched `eigh`, which is reported to refuse more
than about 32,000 matrices. Its QR forms Q in a loop with one call of cuSOLVER for each matrix.
"""

from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor

# Half of the largest stack that cuSOLVER is reported to take.
_MOST_MATRICES = 2**14
# A reflection takes some 25 launches for a column, and torch's loop a few for each matrix.
_MATRICES_PER_COLUMN = 8


def is_too_many_for_eigh(matrices: Tensor) -> bool:
    return _stack_size(matrices) > _MOST_MATRICES


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    if is_too_many_for_eigh(hermitian):
        return _EighInPieces.apply(hermitian)
    return torch.linalg.eigh(hermitian)


def eigvalsh(hermitian: Tensor) -> Tensor:
    if not is_too_many_for_eigh(hermitian):
        return torch.linalg.eigvalsh(hermitian)
    if is_functorch_wrapped_tensor(hermitian):
        return eigh(hermitian)[0]
    values = [torch.linalg.eigvalsh(piece) for piece in _pieces(hermitian)]
    return torch.cat(values).view(hermitian.shape[:-1])


def q_factor(matrix: Tensor) -> Tensor:
    """Q of the QR factorization in which R has a positive diagonal, which makes it smooth."""
    if not matrix.is_cpu and _stack_size(matrix) > _MATRICES_PER_COLUMN * min(matrix.shape[-2:]):
        return _q_by_reflections(matrix)
    q, r = torch.linalg.qr(matrix)
    phases = r.diagonal(dim1=-2, dim2=-1).sgn()
    return q * phases.masked_fill(phases == 0, 1)[..., None, :]


def _stack_size(matrices: Tensor) -> int:
    """How many matrices reach the kernel, with the axes that `vmap` hides."""
    entries = max(matrices.shape[-2] * matrices.shape[-1], 1)
    while torch._C._are_functorch_transforms_active() and is_functorch_wrapped_tensor(matrices):
        matrices = get_unwrapped(matrices)
    return matrices.numel() // entries


def _pieces(matrices: Tensor) -> tuple[Tensor, ...]:
    return matrices.reshape(-1, *matrices.shape[-2:]).split(_MOST_MATRICES)


class _EighInPieces(torch.autograd.Function):
    """Only such a function can cut the axes that `vmap` hides."""

    @staticmethod
    def forward(hermitian: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = zip(*map(torch.linalg.eigh, _pieces(hermitian)), strict=True)
        shape = hermitian.shape
        return torch.cat(values).view(shape[:-1]), torch.cat(vectors).reshape(shape)

    @staticmethod
    def setup_context(context: Any, _: Any, pairs: tuple[Tensor, Tensor]) -> None:
        context.save_for_backward(*pairs)
        context.save_for_forward(*pairs)

    @staticmethod
    def vmap(_: Any, in_dims: tuple[int], hermitian: Tensor) -> tuple[Any, Any]:
        return _EighInPieces.apply(hermitian.movedim(in_dims[0], 0)), (0, 0)

    @staticmethod
    def jvp(context: Any, change: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = context.saved_tensors
        rotated = vectors.mH @ change @ vectors
        return rotated.diagonal(dim1=-2, dim2=-1).real, vectors @ _over_gaps(rotated, values)

    @staticmethod
    def backward(context: Any, of_values: Tensor, of_vectors: Tensor) -> Tensor:
        values, vectors = context.saved_tensors
        turn = vectors.mH @ of_vectors
        inner = of_values.diag_embed() + _over_gaps((turn - turn.mH) / 2, values)
        return vectors @ inner @ vectors.mH


def _over_gaps(matrix: Tensor, values: Tensor) -> Tensor:
    """Entry (i, j) divided by λⱼ − λᵢ, and zero where those are equal."""
    gaps = values[..., None, :] - values[..., :, None]
    return (matrix / gaps.masked_fill(gaps == 0, 1)).masked_fill(gaps == 0, 0)


def _q_by_reflections(matrix: Tensor) -> Tensor:
    """Householder's method for all matrices at once (Golub and Van Loan, §5.2.2)."""
    rows, rank = matrix.shape[-2], min(matrix.shape[-2:])
    identity = torch.eye(rows, rank, dtype=matrix.dtype, device=matrix.device)
    rest, reflections, signs = matrix[..., :rank], [], []
    for k in range(rank):
        column, unit = rest[..., :1], identity[k:, k : k + 1]
        largest = column.detach().abs().amax(-2, keepdim=True)  # Keeps the squares in range.
        column = unit.where(largest == 0, column / largest.masked_fill(largest == 0, 1))
        head, length = column[..., :1, :], torch.linalg.vector_norm(column, dim=-2, keepdim=True)
        # The column is reflected to the farther of ±length · unit, so that nothing cancels.
        image = length.where(head.real < 0, -length)
        normal = (column - image * unit) / (head - image)
        weight = 1 - head / image
        rest = (rest - weight.conj() * normal * (normal.mH @ rest))[..., 1:, 1:]
        reflections.append((torch.nn.functional.pad(normal, (0, 0, k, 0)), weight))
        signs.append(image.detach().sign())
    q = identity * torch.cat(signs, -1)
    for normal, weight in reversed(reflections):
        q = q - weight * normal * (normal.mH @ q)
    return q
