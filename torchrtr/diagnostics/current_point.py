"""Evaluating a closure at the point that the parameters hold, without leaving a trace."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..objective import Closure, Derivatives, Objective, Point
from ..objective.backward import gradients_kept
from ..objective.closure import check_closure
from ..objective.data_parallel import DataParallel
from ..parameter import ManifoldParameter, geometry_of, warn_of_geoopt

Parameters = Tensor | Iterable[Tensor] | Iterable[tuple[str, Tensor]]


@contextmanager
def looking_at(
    params: Parameters,
    closure: Closure,
    derivatives: Derivatives,
    *,
    second_order: bool,
    ranks: DataParallel | None = None,
) -> Iterator[Point]:
    """The current point. Parameters, gradients, buffers and random state stay as they are."""
    parameters = _listed(params)
    check_closure(closure, "This function")
    objective = Objective.for_monitoring(parameters, closure, derivatives, ranks)
    warn_of_geoopt(objective.space.parameters)
    with (
        torch.inference_mode(False),
        objective.replay.outside_closure(),
        gradients_kept(parameters),
    ):
        for parameter in objective.space.parameters:
            geometry = geometry_of(parameter)
            if isinstance(parameter, ManifoldParameter) and not geometry.holds(parameter):
                raise ValueError(
                    f"A parameter is not on {geometry.manifold}. Project it with manifold.project, "
                    "or let an optimizer make a step."
                )
        point = Point.current(objective, second_order=second_order)
        try:
            yield point
        finally:
            objective.space.load(point.values)


def like_params(params: Parameters, point: Point, vector: Tensor) -> Tensor | list[Tensor]:
    """A flat tangent vector as a tensor for each parameter, with zeros for frozen ones."""
    pieces = iter(point.space.as_stored(point.tangent.vectors(vector)))
    trainable = set(point.space.parameters)
    found = [
        next(pieces) if p in trainable else torch.zeros_like(p) for p in point.objective.parameters
    ]
    return found[0] if isinstance(params, Tensor) else found


def _listed(params: Parameters) -> list[Tensor]:
    wanted = "params must be a parameter, or an iterable such as model.parameters()"
    if not isinstance(params, Iterable):
        raise TypeError(f"{wanted}, not {type(params).__name__}.")
    parameters = []
    for item in [params] if isinstance(params, Tensor) else params:
        is_named = isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)
        parameter = item[1] if is_named else item
        if not isinstance(parameter, Tensor):
            raise TypeError(f"{wanted}, but it holds a {type(parameter).__name__}.")
        parameters.append(parameter)
    if not parameters:
        raise TypeError(f"{wanted}, with at least one. A generator is empty after its first use.")
    return list(dict.fromkeys(parameters))
