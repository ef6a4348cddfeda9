"""When a run ends, and what may be claimed then.

An explicit tolerance is tested as the paper has it. A default one means that no step lowers the
cost by more than its noise, and a small gradient only makes a point a candidate for that. The
`Examination` then confirms the claim, or finds the way on.
"""

import math
from contextlib import suppress

import torch

from ..._elementwise import Real
from ..._warnings import warn
from ...linalg import NonFiniteProductError
from ...linalg.norms import norm
from ...objective import Point
from ...objective.noise import rounding_noise
from ...objective.premises import MISSING_SLOPE, broken_premise, hides_parameters
from ..iterate import Iterate, Lead, Move, Solver, Stall, Tolerances, Verdict
from .evidence import Examination
from .probes import search_inside

# The relative size of a candidate's gradient, where the dtype allows it.
_SECOND_ORDER_ACCURACY, _FIRST_ORDER_ACCURACY = 1e-10, 1e-8
# A first-order method is near its end once ‖step‖ ≤ this · accuracy · ‖x‖.
_NEAR = 32
# A scaled eigenvalue below -ε to this power is neither rounding nor the trace of a symmetry.
CLEARLY_NEGATIVE = 1 / 3
# The gradient's norm has fallen only if it is below this share of its record.
REAL_FALL = 0.99
# The most eigensteps in a run whose decrease is below the noise. More would cycle.
_MOST_BLIND_ESCAPES = 8
# Iterations between two searches away from a boundary, each of which takes a few costs.
_SHORTCUT_EVERY = 8

_KINK = (
    "The cost is not smooth here: its slope jumps, as that of abs, max or a norm does. The point "
    "may be a minimum, but derivatives cannot show it. Smooth the cost, say with sqrt(r² + δ²)."
)
_UNRECONCILED = (
    "Finite differences of the gradient confirm the Hessian at no length, so nothing is certified. "
    "The cost may not be smooth here, or be very noisy."
)
_CREEPING = Stall(
    "The steps are too short to change the point or the gradient. Raise lr, or scale the cost up.",
    is_final=True,
)
_IDLE = Stall("Neither the cost nor its gradient falls any more.")
_VANISHED = Stall(_IDLE.reason, has_worn_steps_down=False)
_GO_ON = Lead()
"""A finding that refutes the claim, and leaves the next step to the solver."""


def gradient_accuracy(epsilon: float, *, second_order: bool) -> float:
    """‖grad f‖/‖∇f‖ at a candidate: the method's accuracy, or 16ε if that is more.

    Half precision computes in single and rounds only its results, so there it is ε.
    """
    rounding = epsilon * (16 if epsilon < 1e-4 else 1)
    return max(_SECOND_ORDER_ACCURACY if second_order else _FIRST_ORDER_ACCURACY, rounding)


def candidate_eps_g(
    accuracy: float, euclidean_grad_norm: Real, curvature: Real, length: Real
) -> Real:
    """accuracy · (‖∇f‖ + ‖H‖ ‖x‖): the gradient's error from projecting it and rounding x."""
    return accuracy * (euclidean_grad_norm + curvature * length)


def is_within_noise(decrement: float, noise: float, rounding_cost: float) -> bool:
    """Whether the Newton decrement is within the noise plus the cost of rounding the point."""
    return decrement <= noise + rounding_cost


def is_creeping(
    step_norm: float, cost_change: float, gradient_change: float, max_iter: int
) -> bool:
    """Stalled if max_iter such steps would change x, the cost and its gradient by under 10%.

    The two changes are relative ones.
    """
    pace = min(1e-5, 0.1 / max(max_iter, 1))
    return max(step_norm, cost_change, gradient_change) <= pace


class CriticalPointRule:
    """Stops at a first-order or second-order critical point, as in the paper's Algorithm 3."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        self._refuted_grad_norm = math.inf
        self._blind_escapes = 0
        # An explicit eps_g may come with a proved bound, within which the run must not give up.
        self.minds_short_steps = tolerances.eps_g is None

    def check_termination(self, iterate: Iterate, solver: Solver) -> Verdict | None:
        point, given = iterate.point, self._tolerances.eps_g
        iterate.eps_g = self._candidate_eps_g(iterate, solver) if given is None else given
        is_small, stall = point.grad_norm <= iterate.eps_g, iterate.stall
        if solver.state.iteration == 0 and not (stall or is_small) and hides_parameters(point):
            warn(MISSING_SLOPE)  # At once, since a wrong gradient can last until max_iter.
        if stall and stall.is_final and not is_small:
            return Verdict("stalled", stall.reason)
        if not (is_small or stall or (iterate.was_probed and given is None)):
            iterate.lead = iterate.lead or self._shortcut(iterate, solver)
            return None
        if fault := broken_premise(point):
            warn(fault)
            return Verdict("stalled", fault)

        finding = self._examine(iterate, solver, is_small)
        if isinstance(finding, Verdict):
            if (lead := self._lead_inside(iterate)) is None:
                return finding
        else:
            lead = self._shortcut(iterate, solver) or (None if finding is _GO_ON else finding)
        iterate.stall, iterate.lead, iterate.failure_probability = None, lead, None
        return None

    def _lead_inside(self, iterate: Iterate) -> Lead | None:
        """A step back from a boundary. With an explicit eps_g, it must gain eps_g · ‖x‖."""
        point, eps_g = iterate.point, self._tolerances.eps_g or 0.0
        return (
            search_inside(point, rounding_noise(point) + eps_g * point.size)
            if eps_g < math.inf
            else None
        )

    def _shortcut(self, iterate: Iterate, solver: Solver) -> Lead | None:
        """Steps shrink near a boundary, so now and then try a step back inside."""
        point, state = iterate.point, solver.state
        if solver.has_capped_step or not state.step_norm or state.iteration % _SHORTCUT_EVERY:
            return None
        pace = rounding_noise(point, at_most=True) + point.grad_norm * state.step_norm
        return search_inside(point, pace)

    def _candidate_eps_g(self, iterate: Iterate, solver: Solver) -> float:
        point, state = iterate.point, solver.state
        entries, largest = point.flat_values.abs(), state.largest_entries
        if largest is not None and largest.shape == entries.shape:
            entries = entries.maximum(largest.to(entries))
        state.largest_entries = entries
        if state.was_held_back:
            return 0.0
        accuracy = gradient_accuracy(point.epsilon, second_order=solver.second_order)
        eps_g = candidate_eps_g(accuracy, point.euclidean_grad_norm, 0.0, 0.0)
        # ‖H‖ costs a first-order method an extra gradient, so it is estimated only near the end.
        is_near = state.step_norm is not None and state.step_norm <= _NEAR * accuracy * point.size
        if point.grad_norm > eps_g and (solver.second_order or is_near):
            with suppress(NonFiniteProductError):
                curvature = iterate.curvature_along_gradient
                length = max(point.extent(point.gradient), min(1.0, entries.max().item()))
                eps_g = candidate_eps_g(accuracy, point.euclidean_grad_norm, curvature, length)
        return min(eps_g, self._refuted_grad_norm / 4)

    def _examine(self, iterate: Iterate, solver: Solver, is_small: bool) -> Verdict | Lead:
        point, (eps_g, eps_h, *_) = iterate.point, self._tolerances
        if not point.tangent.dimension:
            if eps_h != math.inf:
                iterate.lambda_min, iterate.failure_probability = math.inf, 0.0
                iterate.eps_h = eps_h or 0.0
            return self._claim(iterate)
        if iterate.stall and eps_g is not None and not is_small and solver.rescale(iterate):
            return _GO_ON

        # A second-order method that is told to stop at a zero gradient needs no product.
        is_exact = point.grad_norm == 0 and solver.second_order
        uses_model = eps_h != math.inf or (eps_g is None and not is_exact)
        evidence = Examination(iterate, solver, self._tolerances, uses_model=uses_model)
        try:
            finding = self._test_smoothness(evidence, is_small)
            if not finding and eps_g is None:
                finding = self._test_decrement(evidence, solver)
            # A stall is tested too: it may be a saddle whose gradient is only rounding error.
            if not finding and eps_h != math.inf:
                finding = self._test_curvature(evidence)
        except NonFiniteProductError:
            if solver.second_order and not iterate.stall:
                raise
            return Verdict("stalled", _KINK)
        if finding:
            return finding
        if iterate.stall and eps_g is not None and not is_small:
            return _out_of_reach(iterate, solver, eps_g) or _stalled(
                point, iterate.stall.reason, "eps_g"
            )
        return self._claim(iterate)

    def _test_smoothness(self, evidence: Examination, is_small: bool) -> Verdict | Lead | None:
        """Derivatives say nothing at a kink, or if they are not the cost's."""
        iterate = evidence.iterate
        # With explicit tolerances, the cost is not called again without a reason.
        if not (self._tolerances.has_a_default or iterate.stall or evidence.has_doubts):
            return None
        if evidence.survey.has_kink:
            lead = evidence.lead_off_a_ridge() if is_small else None
            return lead or self._give_up_if_stuck(iterate, Verdict("stalled", _KINK))
        if evidence.lacks_a_slope:
            if is_small:  # Otherwise the run has failed for all to see.
                warn(MISSING_SLOPE)
            return Verdict("stalled", MISSING_SLOPE)
        if evidence.is_unreconciled:
            return self._give_up_if_stuck(iterate, Verdict("stalled", _UNRECONCILED))
        return None

    def _give_up_if_stuck(self, iterate: Iterate, verdict: Verdict) -> Verdict | Lead:
        """The verdict if the solver has stalled. Otherwise go on to a smaller gradient."""
        if iterate.stall or self._tolerances.eps_g is not None or iterate.point.grad_norm == 0:
            return verdict
        self._refuted_grad_norm = iterate.point.grad_norm
        return _GO_ON

    def _test_decrement(self, evidence: Examination, solver: Solver) -> Verdict | Lead | None:
        """The default eps_g: neither the model nor the cost shows a decrease above the noise."""
        iterate, point = evidence.iterate, evidence.point
        if point.grad_norm == 0:
            return None
        newton, noise = evidence.newton, evidence.noise
        rounding_cost = (
            evidence.rounding_cost + evidence.clearance_cost if newton.decrement > noise else 0.0
        )
        settled = newton.is_complete and is_within_noise(newton.decrement, noise, rounding_cost)
        # A large constant in the cost hides a decrease that the gradient can still resolve.
        if (not settled or (not iterate.stall and evidence.could_polish)) and solver.rescale(
            iterate
        ):
            return _GO_ON
        if lead := evidence.lead_by_newton():
            return lead
        if settled or (iterate.stall and evidence.is_blind_to_newton):
            return evidence.lead_across_a_plateau()
        reason = f"The Hessian promises a decrease of {newton.decrement:.3g}, above the noise of "
        reason += f"{noise:.3g}, but no step delivers it."
        return self._give_up_if_stuck(iterate, _stalled(point, reason, None))

    def _test_curvature(self, evidence: Examination) -> Verdict | Lead | None:
        iterate, eps_h = evidence.iterate, self._tolerances.eps_h
        if eps_h is None:
            lead = self._lead_from_the_spectrum(evidence)
        else:
            lowest = evidence.lowest(eps_h)
            lead = Lead(lowest.vector, lowest.value) if lowest.value < -eps_h else None
        if lead and iterate.lead and iterate.lead.direction is not None:  # It has been tried.
            if lead.point:
                return Lead(point=lead.point, length=lead.length)
            reason = f"λmin = {iterate.lambda_min:.3g}, but no step along it lowers the cost."
            return _stalled(iterate.point, reason, "eps_h")
        return lead

    def _lead_from_the_spectrum(self, evidence: Examination) -> Lead | None:
        """The default eps_h: no direction of negative or no curvature lowers the cost."""
        point, eps_g = evidence.point, self._tolerances.eps_g
        # Along a symmetry of the cost, a small gradient leaves an eigenvalue of its own size.
        slack = 0.0 if eps_g == math.inf else point.grad_norm / point.size
        # With an explicit eps_g, the decrease that the remaining gradient offers does not count.
        declined = eps_g is not None and eps_g < math.inf and point.grad_norm > 0
        softest = evidence.softest(slack)
        if softest.curvature < 0:
            is_clear = softest.scaled_value < -(point.epsilon**CLEARLY_NEGATIVE)
            is_clear = is_clear and softest.curvature < (-2 * slack if declined else 0)
            if lead := evidence.lead_by_curvature(softest, beyond_newton=declined and not is_clear):
                return lead
            if is_clear and evidence.matters(softest):
                self._blind_escapes += 1
                evidence.iterate.failure_probability = None
                lead = Lead(softest.direction(), softest.curvature)
                if self._blind_escapes > _MOST_BLIND_ESCAPES:
                    evidence.iterate.lead = lead
                return lead
            # This eigenvalue gains nothing, so certify a bound below it.
            if softest.failure_probability is None:
                softest = evidence.softest(slack, least_margin=-4 * softest.scaled_value)
        return evidence.lead_by_flatness(softest, beyond_newton=declined)

    def _claim(self, iterate: Iterate) -> Verdict:
        assert iterate.eps_g is not None
        iterate.eps_g = max(iterate.eps_g, iterate.point.grad_norm)
        if self._tolerances.eps_h == math.inf or iterate.failure_probability is not None:
            return claim(self._tolerances)
        established = claim(self._tolerances._replace(eps_h=math.inf)).message
        return Verdict(
            "first_order",
            f"{established} Lanczos could not rule out an eigenvalue below -{iterate.eps_h:.3g}. "
            "Raise max_lanczos, or loosen eps_h.",
        )


def claim(tolerances: Tolerances) -> Verdict:
    """The verdict on a point that has passed every test."""
    eps_g, eps_h, *_ = tolerances
    slope = (
        "The Newton step gains no more than the cost's noise"
        if eps_g is None
        else f"‖grad‖ ≤ {eps_g:.3g}"
    )
    if eps_h == math.inf:
        return Verdict("first_order", f"{slope}.", converged=True)
    curvature = "no curvature leads lower" if eps_h is None else f"λmin ≥ -{eps_h:.3g}"
    return Verdict("second_order", f"{slope}, and {curvature}.", converged=True)


def _out_of_reach(iterate: Iterate, solver: Solver, eps_g: float) -> Verdict | None:
    """The verdict on a stall at an explicit eps_g that rounding alone explains."""
    point, curvature = iterate.point, 0.0
    if solver.second_order:
        with suppress(NonFiniteProductError):
            curvature = iterate.curvature_along_gradient
    length = point.extent(point.gradient)
    error = candidate_eps_g(point.epsilon, point.euclidean_grad_norm, curvature, length)
    # A gradient far above its rounding error has stalled for another reason.
    if eps_g >= error or point.grad_norm > error / point.epsilon**0.5:
        return None
    finer = ", or use float64" if point.epsilon > torch.finfo(torch.float64).eps else ""
    return Verdict(
        "stalled",
        f"eps_g = {eps_g:.3g} is below the gradient's rounding error of about {error:.2g}. "
        f"Leave it at its default or loosen eps_g{finer}.",
    )


def _stalled(point: Point, reason: str, tolerance: str | None) -> Verdict:
    pairs = zip(point.space.geometries, point.values, strict=True)
    if any((gap := g.manifold.clearance(x)) is not None and gap.any() for g, x in pairs):
        return Verdict(
            "stalled",
            f"{reason} The point is as near to the manifold's boundary as its dtype allows, so the "
            "lowest cost may lie on it. For a minimum inside, add a term that grows towards it.",
        )
    remedies = ["use float64"] if point.epsilon > torch.finfo(torch.float64).eps else []
    remedies.append(f"loosen {tolerance}" if tolerance else "centre and rescale the data")
    return Verdict(
        "stalled",
        f"{reason} The cost may not be smooth here, or its derivatives may be wrong: try "
        f"check_gradient. Otherwise {' or '.join(remedies)}.",
    )


class StallWatch:
    """Ends a run that would otherwise idle until `max_iter`."""

    def __init__(self, start: Point, solver: Solver, max_iter: int | None) -> None:
        """`max_iter` is None if short steps are no stall."""
        self._solver, self._max_iter = solver, max_iter
        self._lowest_loss, self._lowest_grad_norm = start.loss, start.grad_norm
        self._faint, self._last_vanished = 0, math.inf
        self._restart(start)

    def stall(self, before: Iterate, move: Move) -> Stall | None:
        """The stall that this move completes, if any."""
        after = move.point
        if after and self._creeps(before.point, after, move):
            return _CREEPING
        if not before.lead and self._has_vanished(after or before.point, move):
            return _VANISHED
        if after and self._is_progress(before, after):
            self._restart(after)
        elif after or not move.above_noise:
            self._idle += 1
            self._travelled += move.details.step_norm if after else 0.0
        if self._idle < self._solver.patience:
            return None
        # Steps on noise cancel out. If the net displacement is over half the path's length, the run
        # is following a slope that the cost is too coarse to show.
        here = after or before.point
        chord = [x - origin for x, origin in zip(here.values, self._origin, strict=True)]
        is_travelling = norm(here.tangent.coordinates(chord)) > self._travelled / 2
        # On a real slope the radius doubles; along a kink it does not.
        if self._solver.second_order:
            is_travelling = is_travelling and move.details.step_norm > self._travelled / 4
        self._restart(here)
        return None if is_travelling else _IDLE

    def _restart(self, point: Point) -> None:
        self._origin, self._idle, self._travelled = point.values, 0, 0.0

    def _is_progress(self, before: Iterate, after: Point) -> bool:
        # The mean gain since the last progress must exceed the noise. For a fixed step with an
        # explicit eps_g the sum counts, as in the iteration bound.
        adds_up = self._max_iter is None and self._solver.has_capped_step
        if before.judge.exceeds_noise(
            (self._lowest_loss - after.loss) / (1 if adds_up else 1 + self._idle)
        ):
            self._lowest_loss, self._lowest_grad_norm = after.loss, after.grad_norm
        elif after.grad_norm < REAL_FALL * self._lowest_grad_norm:
            self._lowest_grad_norm = after.grad_norm
        else:  # With momentum, a cost that oscillates above its record is still moving.
            return abs(after.loss - before.point.loss) > before.judge.largest_noise
        return True

    def _has_vanished(self, here: Point, move: Move) -> bool:
        """Whether a step gains less than ε² of the descent so far.

        A cost that tends to 0 has no noise floor, and would otherwise fall until it underflows.
        """
        if self._max_iter is None:
            return False
        gain = here.grad_norm * move.details.step_norm
        # A cost that has rounded to zero has no further digits to wait for.
        scale = self._last_vanished if here.loss else math.inf
        rounding = here.epsilon * min(self._solver.state.drop_to(here.loss), scale)
        # Newton's method needs only a few steps from there, unless the minimum is at infinity.
        self._faint = self._faint + 1 if gain <= rounding and self._solver.second_order else 0
        is_nothing = move.point is not None and 0 < gain <= here.epsilon * rounding
        if has_vanished := is_nothing or self._faint >= self._solver.patience:
            self._faint, self._last_vanished = 0, gain
        return has_vanished

    def _creeps(self, before: Point, after: Point, move: Move) -> bool:
        step_norm = move.details.step_norm
        # A step that a line search has shortened is not short because of lr.
        was_shortened = (
            move.details.kind in ("probe", "inward") or (move.details.inner_iterations or 1) > 1
        )
        if was_shortened or not self._solver.has_capped_step:
            return False
        if self._max_iter is None or not is_creeping(step_norm, 0.0, 0.0, self._max_iter):
            return False
        cost_change = abs(after.loss - before.loss) / max(abs(before.loss), before.tiny)
        gradient_change = norm(after.gradient - before.gradient) / before.grad_norm
        return is_creeping(step_norm, cost_change, gradient_change, self._max_iter)
