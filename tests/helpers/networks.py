"""A network with every layer of torchrtr.nn."""

import torch
from torch import nn

from torchrtr.nn import BiMap, LogEig, ReEig, SPDBatchNorm, SVDLinear


def spd_network(dtype=torch.float64):
    torch.manual_seed(0)
    matrices = BiMap(4, 3, dtype=dtype), SPDBatchNorm(3, dtype=dtype), ReEig(0.8), LogEig()
    return nn.Sequential(*matrices, nn.Flatten(), SVDLinear(9, 2, dtype=dtype))
