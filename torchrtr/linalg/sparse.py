"""Sparse matrices in the layout that torch multiplies fastest."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._support.warnings import filtered_warnings


def csr_tensor(row_starts: Tensor, columns: Tensor, values: Tensor, device: torch.device) -> Tensor:
    """A square CSR matrix, with 32-bit indices where they suffice."""
    size = len(row_starts) - 1
    index_type = torch.int32 if max(len(values), size) < 2**31 else torch.int64
    with quiet_csr():
        return torch.sparse_csr_tensor(
            row_starts.to(index_type),
            columns.to(index_type),
            values,
            (size, size),
            device=device,
            check_invariants=False,
        )


@contextmanager
def quiet_csr() -> Iterator[None]:
    """Hides torch's notice that CSR is in beta, about which a user can do nothing."""
    with filtered_warnings("ignore", UserWarning):
        yield
