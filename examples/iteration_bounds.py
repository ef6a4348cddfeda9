"""Iterations that each solver needs until ‖grad‖ ≤ ε, beside the paper's worst-case bounds.

The cost is xᵀAx on the sphere with the exponential map. If A's eigenvalues span an interval of
length 1, then L_g = 2, the Hessian's norm is at most 2, and f(x₀) − f* ≤ 1.
"""

import argparse
import math

import torch
from matplotlib.figure import Figure

import torchrtr as rt
from torchrtr import bounds

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=200)
parser.add_argument("--plot", default="iteration_bounds.png")
arguments = parser.parse_args()

torch.manual_seed(0)
eigenvalues = torch.linspace(0, 1, arguments.size, dtype=torch.float64)
start = torch.randn(arguments.size, dtype=torch.float64)
tolerances = [10 ** (-k / 2) for k in range(2, 15)]
constants, last = {"gap": 1, "lipschitz_g": 2}, tolerances[-1]

solvers = {
    "fixed step": (lambda x: rt.RiemannianSGD(x, lr=1 / 2, eps_g=last), bounds.fixed_step),
    "Armijo": (lambda x: rt.RiemannianArmijo(x, eps_g=last), bounds.armijo),
    "RTR": (
        lambda x: rt.RTR(x, last, math.inf, radius=0.25),
        lambda **given: bounds.rtr_first_order(hessian_norm=2, radius=0.25, **given),
    ),
    "CG": (lambda x: rt.RiemannianCG(x, last), None),
    "L-BFGS": (lambda x: rt.RiemannianLBFGS(x, last), None),
    "ARC": (lambda x: rt.ARC(x, last, math.inf), None),
}

figure = Figure(figsize=(7, 4.5), layout="constrained")
axes = figure.subplots()
measured, allowed = {}, {}
for name, (make, bound) in solvers.items():
    x = rt.ManifoldParameter(start, rt.Sphere(), "exp")
    history = make([x]).minimize(lambda x=x: eigenvalues @ x**2).history
    measured[name] = [
        next(r.iteration for r in history if r.grad_norm <= eps) for eps in tolerances
    ]
    print(f"iterations to {last:g}, {name}: {measured[name][-1]}")
    (line,) = axes.loglog(tolerances, measured[name], marker=".", label=name)
    if bound:
        allowed[name] = [bound(eps_g=eps, **constants) for eps in tolerances]
        axes.loglog(
            tolerances,
            list(map(float, allowed[name])),
            "--",
            color=line.get_color(),
            label=f"{name}, bound",
        )
axes.set(xlabel="ε", ylabel="iterations", xlim=(tolerances[0], last))
axes.legend(ncols=2)
figure.savefig(arguments.plot)
