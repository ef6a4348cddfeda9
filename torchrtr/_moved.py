"""Pickles name classes and functions by their modules. These have moved since a release.

Most keep their released module's name, so that what is stored does not depend on the layout.
"""

import sys
from types import ModuleType
from typing import Any

from . import manifolds, optim
from .constraints import _restore_table
from .diagnostics.manifold import ManifoldCheck
from .objective.data_parallel import DataParallel
from .optim.gradient.wrapper import _restore


def _keep_names(module: str, *members: Any) -> None:
    sys.modules.setdefault(name := f"{__package__}.{module}", sys.modules[members[0].__module__])
    for member in members:
        member.__module__ = name


def _stand_in(module: str, **classes: type) -> None:
    stand_in = ModuleType(f"{__package__}.{module}")
    vars(stand_in).update(classes)
    sys.modules[stand_in.__name__] = stand_in


_keep_names("constraints", _restore_table)
_keep_names("manifolds.hyperbolic", manifolds.PoincareBall, manifolds.Hyperboloid)
_keep_names("optim.adam", optim.RiemannianAdam)
_keep_names("optim.arc", optim.ARC)
_keep_names("optim.armijo", optim.RiemannianArmijo)
_keep_names("optim.augmented_lagrangian", optim.AugmentedLagrangian, optim.ConstrainedResult)
_keep_names("optim.cg", optim.RiemannianCG)
_keep_names("optim.lbfgs", optim.RiemannianLBFGS)
_keep_names("optim.rtr", optim.RTR)
_keep_names("optim.sgd", optim.RiemannianSGD)
_keep_names("optim.wrapper", _restore)

# Format 1 has these.
_stand_in("manifold_check", ManifoldCheck=ManifoldCheck)
_stand_in("objective.ranks", Ranks=DataParallel)
_stand_in("optim.result", Record=optim.Record, Result=optim.Result)
