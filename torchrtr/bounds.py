"""The worst-case iteration bounds of Boumal, Absil and Cartis, as functions.

Shared arguments:
    gap: f(x₀) − f*, or any number above it.
    lipschitz_g: L_g, with |f(R(η)) − f(x) − ⟨grad f, η⟩| ≤ L_g ‖η‖²/2 at every iterate.
    eps_g: ε_g, the gradient norm to reach.
    max_step: ϱ, the limit on a step's length.

Each function raises ValueError outside its theorem's hypotheses.
"""

import math

from ._support.options import check_number

__all__ = ["armijo", "armijo_evaluations", "fixed_step", "rtr_first_order", "rtr_second_order"]


def fixed_step(*, gap: float, lipschitz_g: float, eps_g: float, max_step: float = math.inf) -> int:
    """The most iterations of `RiemannianSGD(lr=1 / lipschitz_g)` until ‖grad‖ ≤ eps_g.

    >>> bounds.fixed_step(gap=1, lipschitz_g=2, eps_g=0.125)
    256
    """
    _check_positive(lipschitz_g=lipschitz_g)
    check_number("max_step", max_step, ends="(]")
    return _descent(gap, eps_g, 1 / (2 * lipschitz_g), max_step / 2)


def armijo(
    *,
    gap: float,
    lipschitz_g: float,
    eps_g: float,
    lr: float = 1.0,
    c1: float = 1e-4,
    tau: float = 0.5,
    max_step: float = math.inf,
) -> int:
    """The most iterations of `RiemannianArmijo` with these options until ‖grad‖ ≤ eps_g."""
    _check_line_search(lipschitz_g, lr, c1, tau)
    check_number("max_step", max_step, ends="(]")
    return _descent(gap, eps_g, c1 * min(lr, 2 * tau * (1 - c1) / lipschitz_g), c1 * max_step)


def armijo_evaluations(
    *, lipschitz_g: float, lr: float = 1.0, c1: float = 1e-4, tau: float = 0.5
) -> int:
    """The most cost evaluations in one line search of `RiemannianArmijo`."""
    _check_line_search(lipschitz_g, lr, c1, tau)
    return max(1, 2 + math.ceil(math.log(lr * lipschitz_g / (2 * (1 - c1)), 1 / tau)))


def rtr_first_order(
    *,
    gap: float,
    lipschitz_g: float,
    hessian_norm: float,
    eps_g: float,
    radius: float,
    rho_prime: float = 0.1,
) -> int:
    """N₁, the most iterations of `RTR` until ‖grad‖ ≤ eps_g.

    Args:
        hessian_norm: c₀, a bound on the norm of the model's Hessian at every iterate.
        radius: Δ₀. The theorem needs eps_g ≤ Δ₀/λ_g.
    """
    _check_positive(eps_g=eps_g)
    lambda_g = _lambda_g(lipschitz_g, hessian_norm)
    _require("eps_g", eps_g, radius / lambda_g, "Δ₀/λ_g")
    return _trust_region(gap, rho_prime, radius, lambda_g * eps_g, _C2 * lambda_g * eps_g**2)


def rtr_second_order(
    *,
    gap: float,
    lipschitz_g: float,
    lipschitz_h: float,
    hessian_norm: float,
    eps_g: float,
    eps_h: float,
    radius: float,
    rho_prime: float = 0.1,
    hessian_error: float = 0.0,
) -> int:
    """N₂, the most iterations of `RTR` until ‖grad‖ ≤ eps_g and λmin ≥ -eps_h.

    With `eps_g=math.inf` every step is an eigenstep, as in the paper's Max-Cut appendix, and
    `lipschitz_g` and `hessian_norm` play no part.

    Args:
        lipschitz_h: L_H; the second-order Taylor error of f(R(η)) is at most L_H ‖η‖³/6.
        hessian_norm: c₀, a bound on the norm of the model's Hessian at every iterate.
        radius: Δ₀.
        hessian_error: c₁; the model's Hessian is within c₁Δ/3 of that of f(R(η)). It is 0 for
            exact products and a second-order retraction.
    """
    _check_positive(eps_h=eps_h)
    check_number("eps_g", eps_g, ends="(]")
    check_number("lipschitz_h", lipschitz_h, ends="[)")
    check_number("hessian_error", hessian_error, ends="[)")
    _check_positive(**{"lipschitz_h + hessian_error": lipschitz_h + hessian_error})
    lambda_h = 3 / 4 * _C3 / (lipschitz_h + hessian_error)
    smallest_radius = lambda_h * eps_h
    if eps_g == math.inf:
        _require("eps_h", eps_h, radius / lambda_h, "Δ₀/λ_H")
    else:
        lambda_g = _lambda_g(lipschitz_g, hessian_norm)
        _require("eps_g", eps_g, radius / lambda_g, "Δ₀/λ_g")
        _require("eps_g", eps_g, _C2 / _C3 * lambda_h / lambda_g**2, "λ_H/λ_g²")
        _require("eps_h", eps_h, _C2 / _C3 / lambda_g, "1/λ_g")
        smallest_radius = min(smallest_radius, lambda_g * eps_g)
    return _trust_region(gap, rho_prime, radius, smallest_radius, _C3 * smallest_radius**2 * eps_h)


# The constants of model decrease that the Cauchy step and the eigenstep attain.
_C2 = _C3 = 1 / 2


def _descent(gap: float, eps_g: float, c: float, c_prime: float) -> int:
    """For steps that each gain min(c ‖grad‖, c′) ‖grad‖."""
    check_number("gap", gap, ends="[)")
    _check_positive(eps_g=eps_g)
    return math.ceil(gap / (min(c * eps_g, c_prime) * eps_g))


def _trust_region(
    gap: float, rho_prime: float, radius: float, smallest_radius: float, model_decrease: float
) -> int:
    check_number("gap", gap, ends="[)")
    check_number("rho_prime", rho_prime, 0, 1 / 4)
    _check_positive(radius=radius)
    successes = gap / (rho_prime * model_decrease)
    return math.floor(3 / 2 * successes + math.log2(radius / smallest_radius) / 2)


def _lambda_g(lipschitz_g: float, hessian_norm: float) -> float:
    _check_positive(lipschitz_g=lipschitz_g)
    check_number("hessian_norm", hessian_norm, ends="[)")
    return _C2 / (lipschitz_g + hessian_norm) / 4  # Never above the theorem's other term, 1/(4c₀).


def _require(name: str, value: float, limit: float, formula: str) -> None:
    if not value <= limit:
        raise ValueError(
            f"The theorem needs {name} ≤ {formula} = {limit:.3g}, not {value:.3g}. Ask for a "
            "smaller tolerance, or give larger Lipschitz constants, which is always allowed."
        )


def _check_line_search(lipschitz_g: float, lr: float, c1: float, tau: float) -> None:
    _check_positive(lipschitz_g=lipschitz_g, lr=lr)
    check_number("c1", c1, 0, 1)
    check_number("tau", tau, 0, 1)


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        check_number(name, value)
