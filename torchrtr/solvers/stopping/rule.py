"""The stopping rule of the paper's Algorithm 3. docs/guarantees.md has the same tests, in order.

An explicit tolerance is tested as the paper has it. A default one means that no step lowers the
cost by more than its noise, and a small gradient only makes a point a candidate for that.
"""

import itertools
import math
from dataclasses import dataclass, replace

from ...linalg import NonFiniteProductError
from ...objective.premises import MISSING_SLOPE, broken_premise, hides_parameters
from ..iterate import Eigenstep, Iterate, Probe
from ..models.model import FRUITLESS
from ..steps.solver import Solver
from . import messages, probes
from .candidates import default_eps_g, gradient_error
from .decisions import UNTESTED, Continue, Curvature, Decision, Follow, Jump, Rescale, Stop, Verdict
from .evidence import Evidence
from .thresholds import Tolerances

# Iterations between two searches away from a boundary, each of which takes a few costs.
_SHORTCUT_EVERY = 8


@dataclass(frozen=True)
class CriticalPointRule:
    """Stops at a first-order or second-order critical point.

    Attributes:
        claims: False for a training step, which reports no verdict. It looks only for a way on.
    """

    tolerances: Tolerances
    solver: Solver
    claims: bool = True

    @property
    def has_default_eps_g(self) -> bool:
        return self.tolerances.eps_g is None

    def decide(self, iterate: Iterate) -> Decision:
        point, stall, given = iterate.point, iterate.stall, self.tolerances.eps_g
        eps_g = default_eps_g(iterate, self.solver) if given is None else given
        is_small = point.grad_norm <= eps_g
        if stall and (stall.is_final or self.solver.is_noisy) and not is_small:
            return Stop(Verdict("stalled", stall.reason), eps_g=eps_g)
        if is_small or stall or (iterate.was_probed and given is None):
            return self._examine(iterate, eps_g)
        if probe := self._shortcut(iterate):
            return Jump(probe, eps_g=eps_g)
        # Said at once, since a wrong gradient can last until max_iter.
        is_hidden = self.solver.state.iteration == 0 and hides_parameters(point)
        return Continue(eps_g=eps_g, warning=MISSING_SLOPE if is_hidden else None)

    def _examine(self, iterate: Iterate, eps_g: float) -> Decision:
        """A candidate's tests, in order. Each gives None if it has nothing against the point."""
        if self.claims and (fault := broken_premise(iterate.point)):
            return Stop(Verdict("stalled", fault), eps_g=eps_g, warning=fault)
        evidence = Evidence(iterate, self.solver, self.tolerances, eps_g, claims=self.claims)
        try:
            decision = (
                self._test_walls(evidence)
                or self._test_smoothness(evidence)
                or self._test_decrement(evidence)
                or self._test_critical_cone(evidence)
            )
        except NonFiniteProductError:
            if self.solver.second_order and not iterate.stall:
                raise
            decision = Stop(messages.KINK)
        # The tests are blind near a boundary, so a way back from it overrides them.
        probe = self._way_back(iterate) if isinstance(decision, Stop) else self._shortcut(iterate)
        if probe:
            decision = Jump(probe, curvature=decision.curvature)
        if isinstance(decision, Stop) and decision.verdict.status != "stalled":
            eps_g = max(eps_g, iterate.point.grad_norm)
        return replace(decision, eps_g=eps_g, survey=evidence.known_survey)

    def _test_walls(self, evidence: Evidence) -> Decision | None:
        """In a `Box`, entries that belong on a wall are put there, however little that gains."""
        is_asked = evidence.point.room and self.has_default_eps_g and evidence.point.grad_norm > 0
        return Jump(probe) if is_asked and (probe := probes.onto_the_walls(evidence)) else None

    def _test_smoothness(self, evidence: Evidence) -> Decision | None:
        """Derivatives say nothing at a kink, or if they are not the cost's."""
        if not evidence.is_in_doubt:
            return None
        if evidence.survey.has_kink:
            probe = probes.off_a_ridge(evidence) if evidence.is_small else None
            return Jump(probe) if probe else self._go_on_or_stop(evidence, messages.KINK)
        if evidence.lacks_a_slope:
            # At a large gradient the run has failed for all to see, and needs no warning.
            warning = MISSING_SLOPE if evidence.is_small else None
            return Stop(Verdict("stalled", MISSING_SLOPE), warning=warning)
        if not evidence.is_reconciled:
            return self._go_on_or_stop(evidence, messages.UNRECONCILED)
        return None

    def _test_decrement(self, evidence: Evidence) -> Decision | None:
        """The default eps_g: gᵀ|H|⁻¹g/2 is within the noise, and no search gains more."""
        iterate = evidence.iterate
        if iterate.point.grad_norm == 0 or not iterate.point.tangent.dimension:
            return None
        if self._may_gain_by_scaling(evidence):
            return Rescale(model=evidence.checked)
        if not self.has_default_eps_g:
            return None
        if probe := probes.along_newton(evidence):
            return Jump(probe)
        if not evidence.is_settled:
            verdict = messages.undelivered(iterate.point, evidence.newton.decrement, evidence.noise)
            return self._go_on_or_stop(evidence, verdict)
        return Jump(probe) if (probe := probes.across_a_plateau(evidence)) else None

    def _may_gain_by_scaling(self, evidence: Evidence) -> bool:
        """Whether something is left to gain, and scaled steps have not yet failed to gain it."""
        solver, stall = self.solver, evidence.iterate.stall
        if not solver.may_scale or (solver.is_scaled and stall):
            return False
        if not self.has_default_eps_g:
            return not evidence.is_small
        return not evidence.is_settled or (not stall and evidence.slopes_show_a_gain)

    def _test_critical_cone(self, evidence: Evidence) -> Decision:
        """In a `Box`, curvature also counts on the way off a wall that has no multiplier."""
        if self.tolerances.eps_h == math.inf or evidence.point.held is None:
            return self._test_curvature(evidence)
        wide = evidence.on_face(evidence.firmly_held)
        is_loose = wide.point.loose_sides != 0
        if not (is_loose.any() and wide.has_clear_saddle):
            return self._test_curvature(wide)
        corner = probes.out_of_a_corner(wide)
        if corner.probe:
            return Jump(corner.probe)
        decision = self._test_curvature(evidence.on_face(evidence.point.held | is_loose))
        if corner.is_decided or not (isinstance(decision, Stop) and decision.verdict.converged):
            return decision
        return replace(decision, verdict=messages.open_corner(self.tolerances))

    def _test_curvature(self, evidence: Evidence) -> Decision:
        """The last test. A stall gets it too: it may be a saddle whose gradient is only noise."""
        eps_h = self.tolerances.eps_h
        if eps_h == math.inf:
            return self._conclude(evidence, UNTESTED)
        if not evidence.point.tangent.dimension:
            return self._conclude(evidence, Curvature(math.inf, eps_h or 0.0, 0.0))
        if eps_h is None:
            return self._test_default_eps_h(evidence)
        lowest = evidence.lowest(eps_h)
        risk = lowest.failure_probability if lowest.lower_bound >= -eps_h else None
        found = Curvature(lowest.value, eps_h, risk)
        if lowest.value >= -eps_h:
            return self._conclude(evidence, found)
        if evidence.iterate.eigenstep:  # It has been tried.
            return Stop(messages.no_descent(evidence.point, lowest.value), curvature=found)
        return Follow(Eigenstep(lowest.vector, lowest.value), curvature=found)

    def _test_default_eps_h(self, evidence: Evidence) -> Decision:
        """No direction of negative or of no curvature lowers the cost."""
        softest = evidence.softest()
        while softest.curvature < 0:
            found = Curvature(softest.lambda_min, softest.eps_h)
            for bend in itertools.chain([softest], softest.others()):
                if probe := probes.along_curvature(evidence, bend):
                    eigenstep = Eigenstep(bend.direction(), bend.curvature, probe)
                    return Follow(eigenstep, curvature=found)
            if evidence.is_contradictory(softest):
                return Stop(messages.UNRECONCILED, curvature=found)
            if softest.failure_probability is not None:
                break
            # Unproved. The eps_h to report lies below it, unless something lower still turns up.
            margin = -FRUITLESS * softest.scaled_value
            softest = evidence.softest(least_margin=margin)
            if not softest.scaled_value < -margin:
                break
        found = Curvature(softest.lambda_min, softest.eps_h, softest.failure_probability)
        if probe := probes.where_flat(evidence, softest):
            return Jump(probe, curvature=found)
        return self._conclude(evidence, found)

    def _conclude(self, evidence: Evidence, curvature: Curvature) -> Stop:
        """The verdict on a point from which no test has found a way on."""
        point, stall, (eps_g, eps_h, *_) = evidence.point, evidence.iterate.stall, self.tolerances
        if stall and eps_g is not None and not evidence.is_small:
            error = gradient_error(evidence.iterate, self.solver)
            # A gradient far above its rounding error has stalled for another reason.
            if eps_g < error and point.grad_norm <= error / math.sqrt(point.epsilon):
                verdict = messages.out_of_reach(point, eps_g, error)
            else:
                verdict = messages.stalled(point, stall.reason, "loosen eps_g")
        elif eps_g is None and evidence.has_run_out_of_range:
            verdict = messages.OUT_OF_RANGE
        elif eps_h != math.inf and curvature.failure_probability is None:
            verdict = messages.undecided(self.tolerances, curvature.eps_h)
        else:
            verdict = messages.claim(self.tolerances, at_the_boundary=bool(point.clearances))
        return Stop(verdict, curvature=curvature)

    def _go_on_or_stop(self, evidence: Evidence, verdict: Verdict) -> Decision:
        """Go on to a smaller gradient if the method can, and otherwise stop with this verdict."""
        can_go_on = self.has_default_eps_g and evidence.point.grad_norm > 0
        return Continue(refuted=True) if can_go_on and not evidence.iterate.stall else Stop(verdict)

    def _way_back(self, iterate: Iterate) -> Probe | None:
        """From a boundary, where the metric hides a slope. It must gain eps_g · ‖x‖."""
        point, eps_g = iterate.point, self.tolerances.eps_g or 0.0
        return probes.inward(point, eps_g * point.size) if eps_g < math.inf else None

    def _shortcut(self, iterate: Iterate) -> Probe | None:
        """Steps shrink near a boundary, so now and then look for a better one back."""
        point, state = iterate.point, self.solver.state
        if self.solver.has_capped_step or not state.step_norm or state.iteration % _SHORTCUT_EVERY:
            return None
        return probes.inward(point, point.grad_norm * state.step_norm)
