"""Trust regions on many problems at once.

`loop.py` runs Algorithm 3 with a row for each problem, and each cost in a unit of its own. It calls
the same radius rule and stopping tests as `TrustRegion`, which take floats or tensors. Finished
rows leave the batch. `rule.py` confirms a candidate if its noise, smoothness, Hessian, decrement
and curvature are all beyond doubt. `polish.py` refines solutions for a derivative.

The entries of `Positive`, `Simplex` and `DoublyStochastic` never reach 0, and their metrics stay in
use for the steps. `faces.py` finds their active entries by primal-dual Newton steps. A verdict uses
that Hessian, and a derivative uses the same `Face` as in a `Box`.
"""
