"""The problems that section 4 of the paper names. Each rounds a certified relaxation."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._options import check_integer
from .cost import Cost, as_matrix, device_of, without_diagonal
from .graph import Graph, as_graph
from .rounding import round_to_signs
from .solver import Options, Solution, negated, solve_cost


@dataclass(frozen=True, kw_only=True)
class Partition:
    """Two sides of a graph.

    Attributes:
        assignment: 1 or -1 for each vertex, as int64. The first vertex has 1.
        value: the objective of this assignment.
        relaxation: the SDP's solution in the same units. No assignment beats its `bound`.
        names: the vertices, in the order of `assignment`.
    """

    assignment: Tensor = field(repr=False)
    value: float
    relaxation: Solution
    names: Sequence[Hashable] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class RobustComponents:
    """Directions of large absolute deviation.

    Attributes:
        components: orthonormal rows v, in the order in which they were found.
        values: Σᵢ |⟨xᵢ, v⟩| for each.
        bounds: the most that any unit vector orthogonal to the earlier ones can reach.
        relaxations: the SDP of each, whose `bound` is the square of that.
    """

    components: Tensor
    values: list[float]
    bounds: list[float]
    relaxations: list[Solution] = field(repr=False)


def max_cut(W: Any, *, hyperplanes: int = 256, **options: Unpack[Options]) -> Partition:
    """A large cut, by Goemans-Williamson rounding and local search, and a bound on the largest.

    Args:
        W: a graph from `read_graph`, a NetworkX graph, or an adjacency matrix.
        hyperplanes: how many random roundings to try.
        options: as in `solve`.

    >>> cut = sdp.max_cut(torch.ones(5, 5))
    >>> cut.value, round(cut.relaxation.bound, 3)
    (6.0, 6.25)
    """
    graph = as_graph(W, "W")
    # The cut's weight is (ΣW − xᵀWx)/4.
    cost = Cost(without_diagonal(graph.weights), -math.fsum(graph.weights.data))
    return _partition(graph, cost, 4, device_of(W), hyperplanes, options)


def synchronize(
    measurements: Any, *, hyperplanes: int = 256, **options: Unpack[Options]
) -> Partition:
    """Z₂ synchronization: signs x from noisy measurements Mᵢⱼ of xᵢxⱼ, up to a global sign.

    It maximizes the agreement, Σ Mᵢⱼ xᵢ xⱼ over the pairs i < j. Zero marks a missing measurement.
    The arguments are as in `max_cut`.

    >>> signs = torch.tensor([1.0, -1.0, -1.0, 1.0])
    >>> sdp.synchronize(signs.outer(signs)).assignment
    tensor([ 1, -1, -1,  1])
    """
    graph = as_graph(measurements, "measurements")
    cost = Cost(without_diagonal(-graph.weights))
    return _partition(graph, cost, 2, device_of(measurements), hyperplanes, options)


def detect_communities(
    adjacency: Any, *, hyperplanes: int = 256, **options: Unpack[Options]
) -> Partition:
    """Two communities of similar size, as in the stochastic block model.

    It maximizes xᵀ(A − a·11ᵀ)x/2, where a is the mean of all entries of the adjacency matrix A.
    The arguments are as in `max_cut`.

    >>> two_cliques = torch.block_diag(torch.ones(3, 3), torch.ones(3, 3))
    >>> sdp.detect_communities(two_cliques).assignment
    tensor([ 1,  1,  1, -1, -1, -1])
    """
    graph = as_graph(adjacency, "adjacency")
    size = len(graph.names)
    mean = math.fsum(graph.weights.data) / size**2
    cost = Cost(without_diagonal(-graph.weights), factor=np.ones((size, 1)), weight=mean)
    return _partition(graph, cost, 2, device_of(adjacency), hyperplanes, options)


def robust_pca(
    data: Any, components: int = 1, *, hyperplanes: int = 256, **options: Unpack[Options]
) -> RobustComponents:
    """Principal components that outliers sway less: McCoy and Tropp's maximum absolute deviation.

    Each maximizes Σᵢ |⟨xᵢ, v⟩| over unit vectors v orthogonal to the earlier ones. The square of
    that maximum is the largest ‖Xᵀy‖² over signs y, which the SDP relaxes.

    Args:
        data: a row for each observation. Centre it first, by the median for instance.
        components: how many directions to find.
        hyperplanes, options: as in `max_cut`. `max_time` applies to each component.

    >>> sdp.robust_pca(torch.tensor([[3.0, 0.0], [-2.0, 0.0], [0.0, 0.0]])).components
    tensor([[1., 0.]], dtype=torch.float64)
    """
    check_integer("components", components)
    check_integer("hyperplanes", hyperplanes)
    rest, device = as_matrix(data, "data"), device_of(data)
    rest = rest.toarray() if scipy.sparse.issparse(rest) else rest
    negligible = 1e-12 * np.linalg.norm(rest)
    directions, values, relaxations = [], [], []
    for found in range(components):
        if np.linalg.norm(rest) <= negligible:
            raise ValueError(f"The data has rank {found}. Ask for at most that many components.")
        cost = Cost(scipy.sparse.csr_array((len(rest), len(rest))), factor=rest, weight=-1.0)
        relaxation = negated(solve_cost(cost, device, **options))
        signs = round_to_signs(cost, relaxation.factor, hyperplanes, options.get("seed", 0))
        direction = rest.T @ signs.cpu().numpy()
        direction /= np.linalg.norm(direction)
        directions.append(direction)
        values.append(float(abs(rest @ direction).sum()))
        relaxations.append(relaxation)
        rest = rest - np.outer(rest @ direction, direction)
    return RobustComponents(
        components=torch.from_numpy(np.stack(directions)).to(device),
        values=values,
        bounds=[math.sqrt(relaxation.bound) for relaxation in relaxations],
        relaxations=relaxations,
    )


def _partition(
    graph: Graph,
    cost: Cost,
    divisor: float,
    device: torch.device,
    hyperplanes: int,
    options: Options,
) -> Partition:
    """Maximize −cost/divisor over signs."""
    check_integer("hyperplanes", hyperplanes)
    relaxation = negated(solve_cost(cost, device, **options), divisor)
    signs = round_to_signs(cost, relaxation.factor, hyperplanes, options.get("seed", 0))
    x = signs.to(torch.float64)
    value = math.fsum([*(x * cost.operator(device)(x)).tolist(), cost.constant])
    return Partition(
        assignment=signs, value=0 - value / divisor, relaxation=relaxation, names=graph.names
    )
