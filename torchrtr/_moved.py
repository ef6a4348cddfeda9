"""Released pickles name classes by their modules. These are the ones that have moved since."""

import sys
from types import ModuleType

from .diagnostics.manifold import ManifoldCheck
from .objective.data_parallel import DataParallel
from .solvers.result import Record, Result


def _keep(module: str, **classes: type) -> None:
    stand_in = ModuleType(f"{__package__}.{module}")
    vars(stand_in).update(classes)
    sys.modules[stand_in.__name__] = stand_in


_keep("manifold_check", ManifoldCheck=ManifoldCheck)
_keep("objective.ranks", Ranks=DataParallel)
_keep("optim.result", Record=Record, Result=Result)
