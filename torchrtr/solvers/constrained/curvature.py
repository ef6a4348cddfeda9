"""The second-order test at a KKT point: the Lagrangian's curvature on the critical cone.

A round's own verdict is not enough. Its penalty lends curvature to both sides of an active
inequality, also where that has no multiplier and the point is free to leave it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._support.random import private_generator
from ...linalg.dense import Spectrum, diagonalize
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...objective import Closure, Point
from ...objective.hessian import Hessian
from ...objective.jacobian import Jacobian
from ...objective.noise import rounding_noise
from ..iterate import Probe
from ..models.choice import choose_model, fits_a_dense_model, for_a_verdict
from ..stopping.corners import (
    Corner,
    Walls,
    along_a_bend,
    firmly_held,
    loose_walls,
    search_the_cone,
)
from ..stopping.thresholds import BEYOND_DOUBT, Tolerances
from .multipliers import Multipliers, Term
from .problem import ConstrainedProblem

_CLEAR = Corner(None, is_decided=True)


class CurvatureTest:
    """At a point of the Lagrangian that has Hessian products.

    Args:
        negligible: a multiplier that adds less than this to the gradient may be zero.
    """

    def __init__(
        self,
        problem: ConstrainedProblem,
        point: Point,
        multipliers: Multipliers,
        negligible: float,
        tolerances: Tolerances,
    ) -> None:
        self._problem, self._multipliers, self._tolerances = problem, multipliers, tolerances
        c = problem.constraints().detach().double()
        self._is_active, self._is_firm = multipliers.active(c), multipliers.firm(negligible)
        rest = multipliers.first_penalties * c.square()
        self._noise = BEYOND_DOUBT * (rounding_noise(point) + rest[self._is_active].sum().item())
        if point.held is not None:
            point = point.on_face(firmly_held(Hessian(point), self._noise, negligible))
        self._point, self._negligible = point, negligible

    def run(self) -> Corner:
        dimension = self._point.tangent.dimension
        is_cornered = bool((self._is_active & ~self._is_firm).any())
        if not (dimension and self._is_active.any() and (is_cornered or dimension <= EXACT_UP_TO)):
            return _CLEAR  # The round's verdict covers it.
        if not fits_a_dense_model(self._point):
            return self._by_lanczos()
        values = self._multipliers.values
        corner = self._by_the_matrix(values)
        # A multiplier that should be 0 leaves a trace of its constraint's curvature.
        is_faint = (values != 0) & (values.abs() * self._multipliers.slopes <= self._negligible)
        if corner.is_decided or not is_faint.any():
            return corner
        return self._by_the_matrix(values.masked_fill(is_faint, 0))

    def _by_the_matrix(self, values: Tensor) -> Corner:
        """For the Lagrangian with these multipliers."""

        # Random factors keep the constraints' curvatures from cancelling each other too.
        sizes = values * torch.empty_like(values).uniform_(
            1, 2, generator=private_generator(values.device)
        )

        def constraints() -> Tensor:
            return sizes.to(c := self._problem.constraints()) @ c

        operator = Hessian(self._with_term(lambda c: values.to(c) @ c)).operator()
        pulls = Hessian(self._point_of(constraints)).operator()
        own = operator.row_wise

        def cancelling(rows: Tensor) -> Tensor:
            """Where it cancels the cost's curvature, what is left must not pass for small units."""
            return pulls.row_wise.apply(rows) + (own.term(rows) if own.term else 0)

        spectrum = diagonalize(replace(operator, at_once=own._replace(term=cancelling)))
        walls, eps_h = self._walls(spectrum), self._tolerances.eps_h
        return search_the_cone(spectrum, walls, eps_h, self._search)

    def _walls(self, spectrum: Spectrum) -> Walls:
        point, is_active = self._point, self._is_active
        point.space.load(point.values)
        lengths = spectrum.directions.abs().amax(1, keepdim=True)
        units = (spectrum.directions / lengths).to(spectrum.dtype)
        jacobian = Jacobian(point, self._problem.constraints)
        slopes = lengths * torch.stack([jacobian.slopes_along(unit) for unit in units])
        has_multiplier = self._multipliers.values > 0
        own = -slopes.T[is_active], self._is_firm[is_active], has_multiplier[is_active]
        return Walls(*map(torch.cat, zip(own, loose_walls(point, spectrum), strict=True)))

    def _by_lanczos(self) -> Corner:
        """Without the penalties of the loose constraints, on both of their sides."""
        multipliers, (_, eps_h, max_lanczos, seed) = self._multipliers, self._tolerances
        values, penalties = multipliers.values, multipliers.penalties.where(self._is_firm, 0)
        point = self._with_term(lambda c: (c * (values.to(c) + penalties.to(c) * c / 2)).sum())
        allowed = for_a_verdict(max_lanczos, is_free_of_units=True)
        softest = choose_model(point, Hessian(point), allowed, seed).softest(eps_h or 0.0)
        if softest.failure_probability is not None and softest.curvature >= -softest.eps_h:
            return _CLEAR
        bend = softest.curvature
        probe = self._search(softest.direction(), bend) if bend < 0 else None
        return Corner(probe, is_decided=probe is not None)

    def _search(self, unit: Tensor, curvature: float) -> Probe | None:
        """Under the first penalties. Stiff ones would stop a straight line at once."""
        multipliers = self._multipliers
        point = self._with_term(lambda c: multipliers.term(c, multipliers.first_penalties))
        return along_a_bend(point, unit, curvature, self._noise, point.step_limit)

    def _with_term(self, term: Term) -> Point:
        return self._point_of(self._problem.with_term(term))

    def _point_of(self, closure: Closure) -> Point:
        objective = self._point.objective.with_closure(closure)
        objective.quiet = True
        return Point(objective, self._point.values, second_order=True).on_face(self._point.held)
