"""Taking the steps of all blocks: whole or not at all, and with few waits for the device."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.sharding import on_any_rank
from ...manifolds._formulas.matrices import polar_factors
from ...manifolds.retraction import RetractionError
from .blocks import Block
from .many import are_finite

# Polar retractions share their waits until they hold so many entries, which bounds the memory.
_WAVE_ENTRIES = 2**25


class Step(NamedTuple):
    """The tangent vector factor · direction.

    Attributes:
        carried: tangent vectors to transport to the new point, and to store under these names.
        rests: True where the point is to stay bit for bit; a retraction would round it anew.
    """

    direction: Tensor
    factor: Tensor | float
    carried: Mapping[str, Tensor] = {}
    rests: Tensor | bool = False


Rule = Callable[[Block], Step]


def take_steps(
    work: Iterable[tuple[Block, Rule]], *, meshes: Sequence[Any], is_checked: bool = True
) -> None:
    """Move each block by its rule. None is written before all are known to have succeeded."""
    mover = _Mover()
    failure: Exception | None = None
    for block, rule in work:
        try:
            mover.start(block, rule(block))
        except (RetractionError, torch.linalg.LinAlgError) as error:  # type: ignore[attr-defined]
            failure = failure or error  # The other ranks still expect this one's exchanges.
    mover.finish_wave()
    if is_checked and (mover.arrived or failure or meshes):
        _check(mover.arrived, failure, meshes)
    for block in mover.arrived:
        block.commit()


class _Mover:
    def __init__(self) -> None:
        self.arrived = list[Block]()
        self._wave: list[tuple[Block, Step, Tensor, Callable[[Tensor], Tensor]]] = []
        self._entries = 0

    def start(self, block: Block, step: Step) -> None:
        retraction = block.geometry.retraction
        if step.rests is True or block.x.is_meta:
            self._arrive(block, step, block.x.clone())
        elif retraction.polar_form and block.geometry.capabilities.copywise:
            self._wave.append((block, step, *retraction.polar_form(block.x, _cut(block, step))))
            self._entries += block.x.numel()
            if self._entries >= _WAVE_ENTRIES:
                self.finish_wave()
        else:
            self._arrive(block, step, retraction(block.x, _cut(block, step)))

    def finish_wave(self) -> None:
        if not self._wave:
            return
        wave, self._wave, self._entries = self._wave, [], 0
        factors = polar_factors([matrix for _, _, matrix, _ in wave])
        for (block, step, _, as_point), factor in zip(wave, factors, strict=True):
            self._arrive(block, step, as_point(factor))

    def _arrive(self, block: Block, step: Step, point: Tensor) -> None:
        if isinstance(step.rests, Tensor):
            point = torch.where(step.rests, block.x, point)
        for name, vector in step.carried.items():
            block.store(name, block.tangent.transport(point, vector))
        block.move_to(point, step.rests)
        block.release()
        self.arrived.append(block)


def _cut(block: Block, step: Step) -> Tensor:
    """The step, cut to the retraction's radius."""
    retraction, declared = block.geometry.retraction, block.geometry.capabilities
    factor, limit = step.factor, min(retraction.radius, declared.longest_fixed_step)
    if limit < torch.inf or retraction.local_radius:
        # Where each copy moves alone, each may use the whole radius.
        squares = block.tangent.squared_lengths(step.direction)
        squares = squares * factor * factor
        radii: Any = limit
        if retraction.local_radius:
            radii = retraction.local_radius(block.x).clamp(max=limit)
            radii = radii.view(squares.shape) if declared.copywise else radii.min()
        lengths = (squares if declared.copywise else squares.sum()).sqrt()
        factor = factor * (radii / lengths).clamp(max=1)
    return factor * step.direction


def _check(blocks: list[Block], failure: Exception | None, meshes: Sequence[Any]) -> None:
    is_sound = failure is None and are_finite(each for b in blocks for each in b.pending())
    if not on_any_rank(meshes, not is_sound):
        return
    if isinstance(failure, RetractionError):
        raise failure
    failed = [block.manifold for block in blocks if not are_finite(block.pending())]
    raise RetractionError(
        f"A step {f'on {failed[0]} ' if failed else ''}gave NaN or inf, so no parameter was "
        "changed. Lower lr or clip the gradients, and check that nothing else has moved a "
        "parameter off its manifold."
    ) from failure
