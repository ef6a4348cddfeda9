"""The formulas that several manifolds share.

`Manifold.mean` lies below the solvers, so it has small iterations of its own, in `mean.py` and
`karcher.py`. They run without a graph, and `stationary.py` gets the derivatives from the equation Σ
wₖ log(x, pₖ) = 0.
"""
