"""An audit of verdicts on seeded random problems. docs/guarantees.md has the method.

The problems are least squares, logistic regression, Rosenbrock's valley, double wells and cosines
from their saddles, rings of minima, eigenvectors, rigid fits far from the origin, weighted fits on
every manifold, least squares and double wells in a `Box`, and sums of squares such as pose graphs.
Half of those sums have over 256 dimensions, and one in fifty of the other scalable problems has 260
to 400.

Free variables get units up to 18 orders apart (8 in float32) and origins up to 10¹² units away (10³
in float32). Costs are scaled by up to 10^±8, shifted, and joined by a large unrelated parameter.
Some problems go to `minimize_batch`, beside one that is scaled by 1,000 and one with NaN data. A
batch reports no eps_h, so its verdicts are judged only for being loose.
"""
