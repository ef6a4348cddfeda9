"""Semidefinite programs with a unit diagonal, and the problems that relax to them."""

from ..io import FileError, read_graph, read_sdpa
from .applications import (
    Partition,
    RobustComponents,
    detect_communities,
    max_cut,
    robust_pca,
    synchronize,
)
from .graph import Graph
from .solver import Solution, solve

__all__ = [
    "FileError",
    "Graph",
    "Partition",
    "RobustComponents",
    "Solution",
    "detect_communities",
    "max_cut",
    "read_graph",
    "read_sdpa",
    "robust_pca",
    "solve",
    "synchronize",
]
