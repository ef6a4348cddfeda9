"""The optimizers that shared tests run over, with steps that suit the small problems."""

from functools import partial

import pytest
import torch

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


class Lion(torch.optim.Optimizer):
    """Steps along signs (Chen et al., 2023), in the habits of third-party optimizers."""

    def __init__(self, params, lr, weight_decay=0.0):
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in (each for each in group["params"] if each.grad is not None):
                state = self.state[parameter]
                if len(state) == 0:
                    state["mean"] = torch.zeros_like(parameter.data)
                gradient = parameter.grad.data.add_(parameter.data, alpha=group["weight_decay"])
                parameter.data -= group["lr"] * state["mean"].lerp(gradient, 0.1).sign()
                state["mean"].lerp_(gradient, 0.05)
        return loss


def wrapped(make, **defaults):
    return lambda params, **options: rt.riemannian(make(params, **{**defaults, **options}))


ALONG_GRADIENTS = {**GRADIENT, "wrapped": wrapped(torch.optim.Adam, lr=0.05)}
along_gradients = over_optimizers(ALONG_GRADIENTS)
