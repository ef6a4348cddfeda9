"""What trust regions and cubic regularization share: subproblems, their scaling, and trials."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace

from ..._elementwise import Real, greater, lesser, where
from ...linalg.equilibration import equilibrate
from ...linalg.smallest_eigenvalue import EXACT_UP_TO
from ...linalg.truncated_cg import ModelPath, ModelStep, Path, truncated_cg
from ...objective import Point
from ...objective.point import Improver
from ..iterate import Iterate, Lead, Solver
from ..models.model import newton_model
from ..state import ModelState
from .judge import Gain

# A subproblem that takes this many products repays a look at the scaling, which takes six.
_COSTLY = 200
# The forcing term of a scaled subproblem. A looser one would not see the soft directions.
_SCALED_FORCING = 0.01
# A step aims at this share of eps_g, since the model's gradient is not quite the next one.
_SHARE_OF_EPS_G = 0.8


def small_enough(eps_g: Real, euclidean_grad_norm: Real, epsilon: float) -> Real:
    """max(0.8 eps_g, ε ‖∇f‖): a smaller gradient is not needed, or is only rounding error."""
    return greater(_SHARE_OF_EPS_G * eps_g, epsilon * euclidean_grad_norm)


def inner_tolerance(grad_norm: Real, largest_grad_norm: Real, enough: Real, epsilon: float) -> Real:
    """The forcing term of the inexact Newton step: min(1/4, √(‖g‖ / the largest ‖g‖ so far)).

    That gives superlinear convergence. It never asks for a gradient below `enough`, or for more
    than rounding allows.
    """
    enough, forcing = enough / grad_norm, lesser((grad_norm / largest_grad_norm) ** 0.5, 0.25)
    # Close to the goal, a few more products are cheaper than starting another solve.
    return lesser(greater(where(forcing < 30 * enough, enough, forcing), 10 * epsilon), 0.5)


@dataclass
class Plan:
    """The work on one iterate's subproblem, for use after a rejection."""

    iterate: Iterate
    lead: Lead | None
    paths: list[Path] = field(default_factory=list)
    last_step: tuple[float, float, Gain] | None = None

    def step(self, radius: float) -> ModelStep:
        """The best of the paths' steps. The region counts as limiting if it cuts any of them."""
        if len(self.paths) == 1:
            return self.paths[0].step(radius)
        steps = [path.step(radius) for path in self.paths]
        best = max(steps, key=lambda step: step.decrease)
        return replace(best, on_boundary=any(step.on_boundary for step in steps))


class ModelSolver(Solver):
    """A method that minimizes a second-order model."""

    second_order = True
    patience = 8
    state: ModelState

    def __init__(self, *, may_scale: bool, improve: Improver | None = None) -> None:
        self._may_scale, self._improve = may_scale, improve
        self._plan: Plan | None = None

    def rescale(self, iterate: Iterate) -> bool:
        if not self._may_scale or (self.state.scaled and iterate.stall):
            return False
        self.state.scaled, self._plan = True, None
        return True

    @abstractmethod
    def restart(self) -> None: ...

    def _plan_for(self, iterate: Iterate) -> Plan:
        plan = self._plan
        if plan is None or plan.iterate is not iterate or plan.lead is not iterate.lead:
            plan = self._plan = Plan(iterate, iterate.lead)
        return plan

    def _is_scaled(self, iterate: Iterate) -> bool:
        """Whether to scale this subproblem. A long run is checked for mixed units now and then."""
        state = self.state
        if self._may_scale and not state.scaled and state.iteration >= state.next_scaling_check:
            state.next_scaling_check = 2 * state.iteration
            operator = iterate.step_hessian.operator(state.iteration)
            state.scaled = not equilibrate(operator, rounds=1).is_uniform
        return self._may_scale and state.scaled

    def _note_products(self, products: int) -> None:
        if products > _COSTLY:
            self.state.next_scaling_check = min(self.state.next_scaling_check, self.state.iteration)

    def _scaled_paths(self, iterate: Iterate, radius: float) -> list[Path]:
        """The scaled model's path, and the Cauchy step, which the theorem needs it to beat."""
        if iterate.model:
            model, tolerance = iterate.model.model, 0.0
        else:
            model = newton_model(
                iterate.point, iterate.step_hessian, self.state.iteration, dense_up_to=EXACT_UP_TO
            )
            tolerance = min(_SCALED_FORCING, self._inner_tolerance(iterate))
        return [
            model.path(radius, iterate.judge.noise, tolerance),
            self._cauchy_path(iterate, radius),
        ]

    def _cauchy_path(self, iterate: Iterate, radius: float) -> Path:
        """The Cauchy step. On negative curvature ‖g‖/|⟨u, Hu⟩| is long enough for the theorem."""
        point = iterate.point
        path = truncated_cg(
            iterate.step_hessian.rough,
            point.tangent.project,
            point.gradient,
            point.grad_norm,
            radius,
            tolerance=0.0,
            max_products=1,
            first_image=iterate.first_image(),
        )
        return path.without_ray()

    def _inner_tolerance(self, iterate: Iterate) -> float:
        point, state = iterate.point, self.state
        state.largest_grad_norm = max(state.largest_grad_norm, point.grad_norm)
        enough = small_enough(iterate.eps_g or 0.0, point.euclidean_grad_norm, point.epsilon)
        return inner_tolerance(point.grad_norm, state.largest_grad_norm, enough, point.epsilon)

    @staticmethod
    def _ray(point: Point, lead: Lead) -> ModelPath:
        """The model along negative curvature, with the sign that does not climb."""
        assert lead.direction is not None
        slope = point.gradient.dot(lead.direction).item()
        return ModelPath.ray(lead.direction, slope, lead.curvature)

    @staticmethod
    def _is_futile(iterate: Iterate, step: ModelStep) -> bool:
        return iterate.judge.is_hopeless(step.decrease) or iterate.point.is_negligible(
            step.vector, step.length
        )

    def _try(self, plan: Plan, step: ModelStep, accept_above: float) -> tuple[Point | None, Gain]:
        """The new point if the step is accepted, and what it gained."""
        if plan.last_step and plan.last_step[:2] == (step.length, step.decrease):
            return None, plan.last_step[2]  # A smaller region still holds the same step.
        iterate = plan.iterate
        trial = iterate.point.retract(step.vector, improve=self._improve)
        enough = math.nextafter(accept_above, math.inf)
        gain = iterate.judge.gain(trial, step.vector, step.decrease, enough=enough, linear=False)
        is_clear_gain = gain.above_noise and gain.ratio > 1 / 2
        self.state.was_held_back = self.state.scaled and step.on_boundary and is_clear_gain
        plan.last_step = step.length, step.decrease, gain
        if gain.ratio > accept_above:
            self._plan = None  # It holds the old point's graph.
            return trial, gain
        return None, gain
