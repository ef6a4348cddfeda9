"""The method of multipliers: the penalty term, and how multipliers and penalties are updated.

After Liu and Boumal, "Simple algorithms for optimization on Riemannian manifolds with constraints"
(2020). Each constraint has its own penalty and tolerance, as in Powell (1969), so its units do not
matter. All constraints are one flat vector c: first those with c = 0, then those with c ≤ 0.
"""

from collections.abc import Callable

import torch
from scipy.sparse.linalg import LinearOperator, lsqr
from torch import Tensor

from ...linalg.norms import norm
from ...objective.jacobian import Jacobian
from ..stopping.thresholds import CLEARLY_NEGATIVE

Term = Callable[[Tensor], Tensor]
"""What the constraints' values add to the cost."""

# At first the penalty curves this many times as much as the cost's slope over the point's size.
_FIRST_STIFFNESS = 10.0
# A penalty grows by the first factor unless its constraint's error has shrunk by the second.
PENALTY_GROWTH, _SHRINK = 10.0, 8.0
# Where this share of the error is left, the cost has hardly felt the penalty.
_UNMOVED = 0.9
# Default tolerances are the larger of this share of a constraint's terms, and so many roundings.
_ACCURACY, _CONSTRAINT_ERROR = 1e-9, 32
# The fit leaves alone what nearly dependent constraints do not determine, and is only a polish.
_DAMPING, _MOST_FITTING = 1e-3, 50


class Multipliers:
    """In float64.

    Attributes:
        values: the estimates λ and μ ≥ 0.
        penalties: each constraint's ρ; `first_penalties` are those of the start.
        slopes: the norm of each one's gradient.
    """

    def __init__(self, values: Tensor, equalities: int, tol: float | None, epsilon: float) -> None:
        self.values, self._tol, self._epsilon = values, tol, epsilon
        self._is_equality = torch.arange(len(values), device=values.device) < equalities
        self.penalties = self.first_penalties = torch.ones_like(values)
        self.slopes, self._sizes = torch.zeros_like(values), torch.zeros_like(values)
        self._last_errors, self._cost_scale = torch.full_like(values, torch.inf), torch.inf

    def start(self, c: Tensor, slopes: Tensor, cost_scale: float, length: float) -> None:
        """Choose the penalties, from the norms of the constraints' gradients and the point's."""
        reach = torch.maximum(slopes * length, self.violations(c))
        reach = reach.where(reach > 0, c.abs().where(c != 0, 1))
        self.penalties = self.first_penalties = _FIRST_STIFFNESS * cost_scale / reach / reach

    def measure(self, slopes: Tensor, sizes: Tensor, cost_scale: float) -> None:
        """Note the norms of the constraints' gradients, and the sizes of all terms."""
        self.slopes, self._sizes, self._cost_scale = slopes, sizes, cost_scale

    def term(self, c: Tensor, penalties: Tensor | None = None) -> Tensor:
        """λc + ρc²/2; for an inequality, its minimum over the slack, up to a constant."""
        values = self.values.to(c.dtype)
        penalties = (self.penalties if penalties is None else penalties).to(c.dtype)
        is_slack = ~self._is_equality & (values + penalties * c.detach() < 0)
        c = torch.where(is_slack, -values / penalties, c)
        return (c * (values + penalties * c / 2)).sum()

    def violations(self, c: Tensor) -> Tensor:
        # Unlike that of abs, the square of this has a second derivative at 0.
        return torch.where(self._is_equality, c * (1 - 2 * (c < 0)), c.relu())

    def estimates(self, c: Tensor) -> Tensor:
        """The multipliers with which the Lagrangian's gradient is that of the penalized cost."""
        estimates = self.values + self.penalties * c
        return torch.where(self._is_equality, estimates, estimates.relu())

    def active(self, c: Tensor) -> Tensor:
        """The constraints that may hold with equality, as far as the point's accuracy tells."""
        is_near = -c <= self.tolerances.maximum(self._epsilon**CLEARLY_NEGATIVE * self._sizes)
        return self._is_equality | (self.values > 0) | is_near

    def firm(self, negligible: float) -> Tensor:
        """The equalities, and the inequalities that add more than this to the gradient."""
        return self._is_equality | (self.values * self.slopes > negligible)

    def forget_the_errors(self) -> None:
        """After a jump, they say nothing of how well a penalty works."""
        self._last_errors = torch.full_like(self.values, torch.inf)

    def update(self, c: Tensor) -> bool:
        """After a solve. Returns whether feasibility and complementarity hold."""
        # For an inequality, max(c, −μ/ρ): it is met, and either active or without a multiplier.
        errors = torch.where(self._is_equality, c, c.maximum(-self.values / self.penalties)).abs()
        is_met = errors <= self.tolerances
        is_slow = ~is_met & (errors > self._last_errors / _SHRINK)
        is_unmoved = is_slow & (errors > _UNMOVED * self._last_errors)
        is_near = errors < PENALTY_GROWTH**2 * self.tolerances
        # There the solve has stopped at the cost's noise, so λ + ρc is no estimate. And a ρ that
        # overshoots would magnify the rounding of c until it swamps λ.
        self.values = torch.where(is_unmoved & is_near, self.values, self.estimates(c))
        growth = torch.where(is_unmoved & ~is_near, PENALTY_GROWTH**2, PENALTY_GROWTH)
        self.penalties = torch.where(is_slow, growth * self.penalties, self.penalties)
        self._last_errors = errors
        return bool(is_met.all())

    def refine(self, gradient: Tensor, jacobian: Jacobian) -> float:
        """Fit the active multipliers to the cost's gradient. Returns the Lagrangian's ‖grad‖.

        The estimates λ + ρc carry ρ times the rounding error of c, and this fit does not.
        """
        if not (is_active := (self._is_equality | (self.values > 0)) & (self.slopes > 0)).any():
            return norm(gradient)
        units = self.slopes.reciprocal().where(is_active, 0)
        residual = gradient + jacobian.gradient_of(self.values)
        if not (size := norm(residual)):
            return size
        operator = LinearOperator(
            (len(gradient), len(units)),
            lambda w: jacobian.gradient_of(units * units.new_tensor(w)).double().numpy(force=True),
            lambda u: (units * jacobian.slopes_along(gradient.new_tensor(u))).numpy(force=True),
            dtype=float,
        )
        target = (-residual / size).double().numpy(force=True)
        change = lsqr(operator, target, damp=_DAMPING, iter_lim=_MOST_FITTING)[0]
        fitted = self.values + size * units * units.new_tensor(change)
        fitted = torch.where(self._is_equality, fitted, fitted.relu())
        # The damped fit only shrinks multipliers that should be zero, as for a constant cost.
        for candidate in (fitted, torch.zeros_like(fitted)):
            if (new_size := norm(gradient + jacobian.gradient_of(candidate))) < size:
                self.values, size = candidate, new_size
        return size

    @property
    def tolerances(self) -> Tensor:
        if self._tol is not None:
            return torch.full_like(self.values, self._tol)
        # An error in c is worth λ times as much in cost, and at a cusp λ grows without bound.
        affordable = self._epsilon**0.5 * self._cost_scale / self.values.abs()
        return affordable.minimum(max(_ACCURACY, _CONSTRAINT_ERROR * self._epsilon) * self._sizes)
