"""Warning when a module with constraints is replaced, adapted or averaged."""

from torch import nn
from torch.optim.swa_utils import AveragedModel

from .._support.warnings import warn
from ..parameter import (
    geometry_of,
    is_constrained,
)


def _warn_of_replacement(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    """A new module is left as it is, since a projection would spoil trained weights."""
    old = parent._modules.get(name)
    if old is None or new is None or new is old:
        return
    constrained = {key: p for key, p in old.named_parameters() if is_constrained(p)}
    if not constrained:
        return
    if new._modules.get("base_layer") is old:  # As PEFT's adapters hold it.
        warn(
            f"An adapter changes what a constrained {type(old).__name__} computes, so the adapted "
            "weight does not stay on its manifold. Adapt other modules; to drop the constraint, "
            "call unconstrain first."
        )
    elif (key := _lost_key(parent, name, constrained, new)) is not None:
        warn(
            f"This replaces a {type(old).__name__} whose {key} is on "
            f"{geometry_of(constrained[key]).manifold}, and the new {type(new).__name__} lacks "
            "that constraint. Call constrain on the new module; before you assign it, if you can. "
            "To drop the constraint, call unconstrain first."
        )


def _lost_key(
    parent: nn.Module, name: str, constrained: dict[str, nn.Parameter], new: nn.Module
) -> str | None:
    """The name of a constrained parameter which leaves `parent`, and has a plain successor."""
    # A tied weight stays, as the output layer's does while transformers resizes an embedding.
    siblings = [each for key, each in parent._modules.items() if each is not None and key != name]
    staying = {id(p) for module in (new, *siblings) for p in module.parameters()}
    known = set(map(id, parent.parameters()))
    arriving = {key: p for key, p in new.named_parameters() if id(p) not in known}
    for key, parameter in constrained.items():
        successors = [arriving[key]] if key in arriving else list(arriving.values())
        if id(parameter) not in staying and successors and not any(map(is_constrained, successors)):
            return key
    return None


def _warn_of_averaging(parent: nn.Module, _: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and child is not None:
        names = [name for name, parameter in child.named_parameters() if is_constrained(parameter)]
        if names:
            warn(
                f"AveragedModel averages entry by entry, which can take {names[0]!r} and other "
                "constrained weights off their manifolds. Before you use the average, project "
                "it: call constrain on those weights of its `module` again."
            )


nn.modules.module.register_module_module_registration_hook(_warn_of_replacement)
nn.modules.module.register_module_module_registration_hook(_warn_of_averaging)
