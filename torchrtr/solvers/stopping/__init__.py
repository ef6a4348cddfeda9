"""When a run ends, and what may be claimed then.

`CriticalPointRule.decide` in `rule.py` says whether a point is a candidate, and `_examine` runs the
tests in order. The first test with an objection decides, the last one concludes, and only a way
back from a boundary overrides them.

    candidates.py   the default gradient norm below which a point is examined
    evidence.py     the measurements at a candidate, each made once and only when asked for
    probes.py       where to look for a lower point; `searches.py` looks along one line
    corners.py      negative curvature on the critical cone
    stalls.py       a run that idles, and the reason in words
    messages.py     all other verdicts in words, but for those of `objective/premises.py`

The rule reads these facts:

    stall                 the method has no step; it `is_final` if an option such as lr is the cause
    was_probed            a search of the rule's own led here, so the tests go on
    is_small              ‖grad f‖ ≤ ε_g
    is_in_doubt           one length did not show the cost to be smooth, so its noise is surveyed
    is_reconciled         finite differences of the gradient confirm the Hessian
    is_settled            the Newton decrement is within the noise
    clearances            the parameters that are as near to a boundary as their dtype allows
    failure_probability   the chance that the bound on λmin is wrong; None if there is no bound

With ε for the machine precision and ν for the noise, the tests have these margins:

- Four roundings of the point, δ, change the cost by up to |gᵀδ| + δᵀHδ/2. A decrement within that
  much more than ν also passes, if the Newton step is tried and gains no more than ν. A gradient can
  be far cleaner than its cost, so the step is also taken if the slopes at its ends confirm the
  gain.
- Along an equilibrated curvature below -ε^(1/3), a gain that only the slopes show counts too, if it
  is a hundred times the Newton step's. Curvature that gains nothing is covered by the reported
  eps_h, unless finite differences found it: then nothing is certified.
- A curvature below about 4ε of the equilibrated Hessian's norm may be rounding error. Only a search
  judges such a direction, along the floor of its valley if the matrix is at hand.
- A cost that tends to 0 never reaches a noise floor. It has converged once |f| ≤ 1e-47 · (f(x₀) −
  f), and the Newton step moves no entry by more than 3e-24 of the largest value that this entry has
  had.
- If Lanczos shows that all scaled eigenvalues exceed ‖Dg‖²/2ν, that settles the decrement too, with
  the same chance of failure.
- In a `Box`, a Newton step that ends on a new wall is taken unless the cost rises.
"""
