"""The optimizers that shared tests run over, with steps that suit the small problems."""

from functools import partial

import pytest

import torchrtr as rt

SECOND_ORDER = {"RTR": rt.RTR, "ARC": rt.ARC}
CLOSURE = {
    "Armijo": rt.RiemannianArmijo,
    "CG": rt.RiemannianCG,
    "LBFGS": rt.RiemannianLBFGS,
    **SECOND_ORDER,
}
GRADIENT = {
    "SGD": partial(rt.RiemannianSGD, lr=0.02, momentum=0.5),
    "Adam": partial(rt.RiemannianAdam, lr=0.05, amsgrad=True),
}
ALL = {**GRADIENT, **CLOSURE}


def over_optimizers(makers):
    return pytest.mark.parametrize("make", makers.values(), ids=makers.keys())


every_optimizer = over_optimizers(ALL)
closure_optimizers = over_optimizers(CLOSURE)
gradient_optimizers = over_optimizers(GRADIENT)
second_order_optimizers = over_optimizers(SECOND_ORDER)
