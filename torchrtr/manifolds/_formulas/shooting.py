"""The logarithm on the Stiefel manifold, which has no closed form.

Shooting corrects a geodesic's velocity until it ends at the target (Zimmermann and Hüper, 2022).
With M = XᴴY and W = Y − XM, the velocity is XA + WK, so the unknown [A K] is only p × 2p.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.precision import epsilon, precise
from .branching import anywhere, greatest, is_tracked
from .implicit import finite_part, with_derivatives
from .matrices import exponential, hermitian_part, identity_like, polar_factor, skew_part

# Plain corrections are given up if they do not gain a digit in about ten steps.
_MOST_CORRECTIONS = 150
# Gauss-Newton has a Jacobian of 6p⁴ numbers for each copy, and takes seconds at this size.
_MOST_NEWTON_ENTRIES, _MOST_NEWTON_STEPS = 20 * 20, 50
_STRETCHES = 1.0, 2.0, 4.0, 8.0


def stiefel_log(x: Tensor, y: Tensor) -> Tensor:
    """For tall matrices. A result whose length is below π is the shortest."""
    # The equations have a solution only for frames that are orthonormal to the last digit.
    frame, target = polar_factor(precise(x)), polar_factor(precise(y))
    overlap = frame.mH @ target
    outside = target - frame @ overlap
    shot = _Shot(overlap, outside.mH @ outside)
    spin, stretch = shot.solve().chunk(2, -1)
    return (frame @ skew_part(spin) + outside @ stretch).to(x.dtype)


class _Shot:
    def __init__(self, overlap: Tensor, gram: Tensor) -> None:
        self._overlap, self._gram, self._identity = overlap, gram, identity_like(overlap)
        self._tolerance = 32 * overlap.shape[-1] * epsilon(overlap)

    def solve(self) -> Tensor:
        (overlap, spoiled), (gram, _) = finite_part(self._overlap), finite_part(self._gram)
        overlap = torch.where(spoiled.isnan()[..., None], self._identity, overlap)
        fixed = _Shot(overlap, gram)
        start = torch.cat([skew_part(overlap), self._identity.expand_as(overlap)], -1)
        guess, steps = fixed._corrected(start)
        if steps is None:
            guess = fixed._from_longer_starts(guess, start)
        if is_tracked(self._overlap):
            # The derivatives converge at the iteration's own rate, so count its steps from a
            # perturbed solution.
            disturbance = torch.arange(math.prod(guess.shape[-2:]), device=guess.device).square()
            steps = (
                steps
                and fixed._corrected(guess + 1e-3 * disturbance.sin().view(guess.shape[-2:]))[1]
            )
            if steps:
                guess = with_derivatives(guess, self._correction, steps + 3)
            else:
                solve = fixed._least_squares(guess)
                guess = with_derivatives(guess, lambda near: solve(self._miss(near), 0.0))
        return guess + spoiled[..., None]

    def _miss(self, guess: Tensor) -> Tensor:
        """By Edelman, Arias and Smith's formula, the geodesic ends at XE₁ + (XA + WK)E₂."""
        raw_spin, stretch = guess.chunk(2, -1)
        spin = skew_part(raw_spin)
        speeds = spin.mH @ spin + stretch.mH @ self._gram @ stretch
        top = torch.cat([spin, -speeds], -1)
        bottom = torch.cat([self._identity.expand_as(spin), spin], -1)
        flow = exponential(torch.cat([top, bottom], -2))[..., : spin.shape[-1]]
        first, second = (flow @ exponential(-spin)).chunk(2, -2)
        misses = self._overlap - first - spin @ second, self._identity - stretch @ second
        return torch.cat([*misses, -hermitian_part(raw_spin)], -1)

    def _correction(self, guess: Tensor) -> Tensor:
        (inside, outside, _), stretch = self._miss(guess).chunk(3, -1), guess.chunk(2, -1)[1]
        return torch.cat([skew_part(inside @ stretch), outside @ stretch], -1)

    def _corrected(self, guess: Tensor) -> tuple[Tensor, int | None]:
        """The end of the plain corrections; and their number, if they converge for all copies."""
        for count in range(1, _MOST_CORRECTIONS):
            step = self._correction(guess)
            if not (size := greatest(step.abs())) < 2 * math.pi:
                break
            guess = guess + step
            if size <= self._tolerance / 4:
                return guess, None if anywhere(~self._has_arrived(guess)) else count
        return guess, None

    def _has_arrived(self, guess: Tensor) -> Tensor:
        return _size(self._miss(guess)) <= self._tolerance * _size(guess)

    def _from_longer_starts(self, guess: Tensor, start: Tensor) -> Tensor:
        """Retry from stretched starts: the projected chord underestimates a long geodesic."""
        for stretch in _STRETCHES:
            guess = self._by_gauss_newton(
                torch.where(self._has_arrived(guess), guess, stretch * start)
            )
            if not anywhere(~self._has_arrived(guess)):
                return guess
        raise _too_far()

    def _by_gauss_newton(self, guess: Tensor) -> Tensor:
        """With Levenberg's damping, for each copy its own."""
        damping = torch.ones_like(_size(guess))
        for _ in range(_MOST_NEWTON_STEPS):
            miss = self._miss(guess)
            trial = guess + self._least_squares(guess)(miss, damping * _size(miss).square())
            is_better = _size(self._miss(trial)) < _size(miss)
            guess, damping = (
                trial.where(is_better, guess),
                torch.where(is_better, damping / 4, 8 * damping),
            )
            if not anywhere(~self._has_arrived(guess)):
                break
        return guess

    def _least_squares(self, guess: Tensor) -> Callable[[Tensor, Tensor | float], Tensor]:
        """(miss, damping) ↦ the Gauss-Newton step from `guess`."""
        is_complex, shape = guess.is_complex(), guess.shape
        if math.prod(shape[-2:]) * (2 if is_complex else 1) > 2 * _MOST_NEWTON_ENTRIES:
            raise _too_far()

        def flat(matrix: Tensor) -> Tensor:
            return (torch.cat([matrix.real, matrix.imag], -2) if is_complex else matrix).flatten(-2)

        def unflat(vector: Tensor) -> Tensor:
            matrix = vector.unflatten(-1, (-1, shape[-1]))
            return torch.complex(*matrix.chunk(2, -2)) if is_complex else matrix

        def summed(vector: Tensor) -> Tensor:  # The copies are independent, so one pass serves all.
            misses = flat(self._miss(unflat(vector)))
            return misses.reshape(-1, misses.shape[-1]).sum(0)

        jacobian = torch.func.jacrev(summed)(flat(guess)).movedim(0, -2).detach()
        normal = jacobian.mT @ jacobian

        def step(miss: Tensor, damping: Tensor | float) -> Tensor:
            system = normal + (damping + epsilon(normal)) * identity_like(normal)
            return -unflat(torch.linalg.solve(system, jacobian.mT @ flat(miss)[..., None])[..., 0])

        return step


def _size(matrix: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrix, keepdim=True)


def _too_far() -> ValueError:
    return ValueError(
        "No geodesic was found between these frames: they are too far apart. Use the chordal "
        "distance (x - y).norm(), or Grassmann() if only their spans matter."
    )
