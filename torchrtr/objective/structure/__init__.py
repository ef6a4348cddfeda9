"""From the sums of squares in a closure to its Hessian as a sparse matrix.

While a solver calls a closure, each `sum_of_squares` notes its inputs and residuals. `nodes.py`
finds the rows that are separate points, and `slots.py` those that each term touches. `terms.py`
gets a sum's blocks by backward passes. `assembly.py` joins them, and checks the matrix against a
true product.

In `linalg`, `ordering.py` forecasts the fill, `cholesky.py` keeps a factor's analysis while the
pattern lasts, and `shifted.py` finds the least shift that makes a matrix definite. In
`solvers/models`, `sparse.py` serves a matrix that is the Hessian, and `preconditioned.py` one that
is only close to it.
"""
