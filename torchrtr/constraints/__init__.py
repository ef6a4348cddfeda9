"""Constraints on a module's parameters, and the hooks that keep them there."""

from . import module_hooks  # noqa: F401 (importing it registers the hooks)
from .in_place import constrain, unconstrain, was_unconstrained
from .table import _restore_table

__all__ = ["_restore_table", "constrain", "unconstrain", "was_unconstrained"]
