"""Evaluating a closure at the point that the parameters hold, without leaving a trace."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor

from ..objective import Closure, Derivatives, Objective, Point
from ..objective.closure import check_closure, gradients_kept
from ..parameter import ManifoldParameter, geometry_of, warn_of_geoopt

Parameters = Tensor | Iterable[Tensor]


@contextmanager
def looking_at(
    params: Parameters, closure: Closure, derivatives: Derivatives, *, second_order: bool
) -> Iterator[Point]:
    """The current point. Parameters, gradients and random state are afterwards as they were."""
    parameters = [params] if isinstance(params, Tensor) else list(dict.fromkeys(params))
    if not parameters or not all(isinstance(parameter, Tensor) for parameter in parameters):
        raise TypeError("params must be a parameter, or an iterable of at least one.")
    check_closure(closure, "This function")
    objective = Objective(parameters, closure, derivatives, observing=True)
    warn_of_geoopt(objective.space.parameters)
    with objective.replay.outside_closure(), gradients_kept(parameters):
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
