"""The ratio ρ of actual to predicted decrease, when the cost is noisy.

A step's *promise* is the decrease that its model predicts.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ...linalg.norms import read
from ...objective import Point
from ...objective.noise import Survey, rounding_noise, survey

# A linear model's error falls like t² on a smooth cost. If it falls slower than t^1.5, suspect
# noise.
_SLOWER_THAN_SMOOTH = 1.5
# Account for rounding the point if the promise is below this times ε Σ |gᵢ xᵢ|.
_ROUNDING_MATTERS = 8
# Slopes that differ by less than this share show no curvature.
_STRAIGHT = 1e-3


class Gain(NamedTuple):
    """ρ, a step's decrease over its promise, and whether the costs themselves could show it."""

    ratio: float
    above_noise: bool


class StepJudge:
    """Judges the steps that are tried from one point.

    Below the noise, costs cannot show a decrease. The trapezoid rule on the slopes at both ends
    still can, which lets a solver go on to gradients far below the root of the machine precision.

    Attributes:
        largest_noise: a larger change in the cost is never put down to noise.
        measured_noise: from a survey; 0 before one.
        survey: made once a rejection looks like noise.
    """

    def __init__(self, point: Point, cost_scale: float) -> None:
        """`cost_scale` is the largest size that the cost is known to have had."""
        self._point = point
        # Cancellation that leaves under half the digits is not looked for while iterating.
        self.largest_noise = point.epsilon**0.5 * cost_scale
        self._rejected: tuple[float, float] | None = None
        self._has_tried = False
        self.measured_noise = 0.0
        self.survey: Survey | None = None

    @property
    def noise(self) -> float:
        """The cost's noise, as far as it is known."""
        return self.measured_noise or rounding_noise(self._point)

    def exceeds_noise(self, change: float) -> bool:
        """Whether `change` is above the noise. A cheap upper bound is tried first."""
        is_clear = not self.measured_noise and change > rounding_noise(self._point, at_most=True)
        return is_clear or change > self.noise

    @property
    def is_contradicted(self) -> bool:
        """Whether the cost was found to have a slope that the gradient lacks."""
        return self.survey is not None and self.survey.hidden_decrease > self.largest_noise

    def is_hopeless(self, promise: float) -> bool:
        """Whether to give up: the promise is below ε times the noise, and steps still fail."""
        share = self._point.epsilon if self._rejected else self._point.epsilon**2
        is_futile = self._has_tried and not self.exceeds_noise(promise / share)
        return is_futile or self.is_contradicted or not promise > 0

    def gain(
        self,
        trial: Point | None,
        step: Tensor,
        promise: float,
        *,
        enough: float,
        linear: bool,
        is_last_use: bool = False,
    ) -> Gain:
        """Judge a step, which is rejected unless ρ > `enough`. A `linear` model has no Hessian.

        If this is the cost's last use, nobody needs the gradient at the trial point.
        """
        self._has_tried = True
        if trial is None:
            self._rejected = promise, math.inf
            return Gain(-math.inf, above_noise=True)
        gain = self._gain(trial, step, promise)
        miss = abs(promise - (self._point.loss - trial.loss))
        if gain.above_noise and gain.ratio < enough and self._may_be_noise(promise, miss, linear):
            self.survey = survey(self._point, step, self.noise / promise, self.largest_noise)
            if self.survey.noise > 2 * self.noise:  # Noise may have caused the last rejection too.
                self._rejected = None
            self.measured_noise = self.survey.noise
            gain = self._gain(trial, step, promise)
        self._rejected = (promise, miss) if gain.above_noise else None
        # The gradient is computed only for a step that would be taken.
        if math.isnan(gain.ratio) or (
            gain.ratio >= enough and not (is_last_use or trial.is_finite)
        ):
            return Gain(-math.inf, gain.above_noise)
        return gain

    def _may_be_noise(self, promise: float, miss: float, linear: bool) -> bool:
        if self.survey or not miss <= self.largest_noise:
            return False
        if not linear:
            return True
        # Rejections are normal in a line search. They suggest noise only if the model's error does
        # not shrink with the step.
        if self._rejected is None:
            return False
        last_promise, last_miss = self._rejected
        return miss > last_miss * min(promise / last_promise, 1.0) ** _SLOWER_THAN_SMOOTH

    def _gain(self, trial: Point, step: Tensor, promise: float) -> Gain:
        point = self._point
        decrease = point.loss - trial.loss
        reach = promise / (_ROUNDING_MATTERS * point.space.epsilon)
        if reach < point.grad_norm * point.norm and reach < point.sensitivities[0]:
            # Rounding has shortened the step, so scale the promise to the step that was taken.
            taken = point.displacement(trial)
            kept, meant = read(point.gradient.dot(taken), point.gradient.dot(step))
            step, promise = taken, promise * min(kept / meant, 1.0) if meant else promise
            if not promise > 0:
                return Gain(-math.inf, abs(decrease) > self.noise)
        if self.exceeds_noise(max(abs(decrease), promise)):
            return Gain(decrease / promise, above_noise=True)
        here, there = read(point.gradient.dot(step), trial.gradient.dot(step))
        # A longer step was rejected, yet the slope is constant along this one. So the gradient
        # contradicts the cost, and the trapezoid rule cannot be trusted.
        if self._rejected and abs(there - here) < _STRAIGHT * abs(here):
            return Gain(-math.inf, above_noise=True)
        return Gain(-(here + there) / 2 / promise, above_noise=False)
