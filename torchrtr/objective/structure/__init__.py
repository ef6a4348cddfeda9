"""From the sums of squares in a closure to its Hessian as a sparse matrix."""
