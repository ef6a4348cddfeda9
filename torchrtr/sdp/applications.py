"""The problems that section 4 of the paper names. Each rounds a certified relaxation."""

import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._support.options import check_integer, check_number
from .cost import Array, Cost, as_matrix, device_of, without_diagonal
from .graph import Graph, as_graph
from .rounding import round_to_signs
from .solver import Options, Solution, maximize

# The relaxation's share of `max_time`. The rest is for the proof and the rounding.
_RELAXATIONS_SHARE = 0.7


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
    """A large cut, by Goemans-Williamson rounding and annealing, and a bound on the largest.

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
    return _partition(
        graph, cost, 4, device_of(W), hyperplanes, options, lambda w, s, _: math.fsum(w[s < 0])
    )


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
    return _partition(
        graph,
        cost,
        2,
        device_of(measurements),
        hyperplanes,
        options,
        lambda w, s, _: math.fsum(w * s),
    )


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

    def objective(weights: Array, agreements: Array, x: Array) -> float:
        return math.fsum(weights * agreements) - mean * float(x.sum()) ** 2 / 2

    return _partition(graph, cost, 2, device_of(adjacency), hyperplanes, options, objective)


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
        relaxation, signs = _relax_and_round(cost, 1, device, hyperplanes, options)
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
    objective: Callable[[Array, Array, Array], float],
) -> Partition:
    """Maximize −cost/divisor over signs.

    `objective(weights, agreements, signs)` gives the same from the edges, where nothing cancels.
    """
    check_integer("hyperplanes", hyperplanes)
    relaxation, signs = _relax_and_round(cost, divisor, device, hyperplanes, options)
    x, edges = signs.cpu().numpy(), scipy.sparse.triu(graph.weights, 1, format="coo")
    value = objective(edges.data, x[edges.row] * x[edges.col], x)
    return Partition(assignment=signs, value=value, relaxation=relaxation, names=graph.names)


def _relax_and_round(
    cost: Cost, divisor: float, device: torch.device, hyperplanes: int, options: Options
) -> tuple[Solution, Tensor]:
    """`max_time` and the solution's `seconds` are for both."""
    started, max_time = time.perf_counter(), options.get("max_time")
    check_number("max_time", max_time, ends="[]", optional=True)
    if max_time is not None:
        options = {**options, "max_time": _RELAXATIONS_SHARE * max_time}
    relaxation = maximize(cost, device, divisor, options)
    deadline = started + (math.inf if max_time is None else max_time)
    signs = round_to_signs(cost, relaxation.factor, hyperplanes, options.get("seed", 0), deadline)
    return replace(relaxation, seconds=time.perf_counter() - started), signs
