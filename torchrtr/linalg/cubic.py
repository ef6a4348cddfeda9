"""The cubic subproblem: minimize ⟨g, η⟩ + ⟨η, Hη⟩/2 + σ‖η‖³/3 on a Krylov space of g."""

import math

import numpy as np
import scipy.linalg
import scipy.optimize

from .lanczos import Lanczos
from .norms import norm
from .truncated_cg import ModelStep


def cubic_step(
    lanczos: Lanczos, grad_norm: float, sigma: float, *, tolerance: float, max_products: int
) -> ModelStep:
    """Extend a process that started at g until the model's gradient has fallen by `tolerance`.

    The process does not depend on σ, so it serves again after a rejected step.
    """
    while True:
        if len(lanczos):
            weights, decrease = _minimize(lanczos, grad_norm, sigma)
            length = math.hypot(*weights)
            # A long step changes the gradient by σ‖η‖² beyond the quadratic model's knowledge.
            enough = max(tolerance * grad_norm, 0.1 * sigma * length * length)
            if (
                lanczos.off_diagonal[-1] * abs(weights[-1]) <= enough
                or len(lanczos) >= max_products
            ):
                vector = lanczos.combine(weights)
                return ModelStep(vector, norm(vector), decrease, on_boundary=False)
        lanczos.extend(min(2 + len(lanczos) // 3, max_products - len(lanczos)))


def _minimize(lanczos: Lanczos, grad_norm: float, sigma: float) -> tuple[list[float], float]:
    """The minimizer's weights and decrease: (T + λI) y = -‖g‖ e₁, with λ = σ‖y‖ ≥ -λmin(T)."""
    unit = lanczos.norm or 1.0
    # The default driver, stemr, can fail on the clusters that a long Lanczos run has.
    values, vectors = scipy.linalg.eigh_tridiagonal(
        np.array(lanczos.diagonal) / unit,
        np.array(lanczos.off_diagonal[:-1]) / unit,
        lapack_driver="stev",
    )
    values = unit * values
    gradient, least = grad_norm * vectors[0], max(0.0, -values[0])
    shifted = values + least

    def excess(log_margin: float) -> float:
        margin = math.exp(log_margin)
        return math.log(sigma * math.hypot(*(gradient / (shifted + margin))) / (least + margin))

    # The margin λ − least is at most √(σ‖g‖), and can be many orders below.
    high = math.log(2 * math.sqrt(sigma) * math.sqrt(grad_norm))
    log_margin = high - 100
    if excess(log_margin) > 0:
        log_margin = scipy.optimize.brentq(excess, log_margin, high, xtol=1e-14)
    y = -gradient / (shifted + math.exp(log_margin))
    length = math.hypot(*y)
    decrease = -float(y @ (gradient + values * y / 2)) - sigma * length * length * length / 3
    return (vectors @ y).tolist(), decrease
