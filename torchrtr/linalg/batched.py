"""Krylov methods on many small problems at once. Each row of a float64 matrix is one's vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.factorizations import eigh
from . import Operator
from .equilibration import BALANCED_WITHIN, LEAST_SHARE, MOST_ROUNDS, PROBES
from .lanczos import least_overlap
from .smallest_eigenvalue import FAILURE_PROBABILITY

_TINY = torch.finfo(torch.float64).tiny
# Lanczos looks at its results after this many steps, and then after half as many again.
_FIRST_LOOK = 16


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)


def norms(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1)


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of zeros stay so."""
    return rows / norms(rows).clamp_min(_TINY)[..., None]


class Steps(NamedTuple):
    """For each row a step, what the model promises for it, and how the iteration ended."""

    vector: Tensor
    decrease: Tensor
    on_boundary: Tensor
    is_solved: Tensor


def truncated_cg(
    hessian: Operator,
    project: Operator,
    gradient: Tensor,
    radius: Tensor,
    *,
    tolerance: Tensor,
    max_products: int,
    first_image: Tensor | None = None,
) -> Steps:
    """Steihaug-Toint CG, each row with its own radius and tolerance.

    With an infinite radius, a row stops short of negative curvature and is not solved.
    `first_image` is the product with the unit gradients, if that is at hand.
    """
    unit = norms(gradient)
    residual = direction = unit_rows(gradient)
    step, radius = torch.zeros_like(gradient), radius / unit.clamp_min(_TINY)
    running = unit > 0
    r_dot_r, decrease = running.double(), torch.zeros_like(unit)
    on_boundary, is_solved = torch.zeros_like(running), ~running
    for products in range(max_products):
        image = hessian(direction) if products or first_image is None else first_image
        curvature, squared, cross = (
            dot(direction, image),
            dot(direction, direction),
            -dot(step, direction),
        )
        room = (radius * radius - dot(step, step)).clamp_min(0)
        root = (cross * cross + squared * room).sqrt()
        crossing = torch.where(cross > 0, room / (root + cross), (root - cross) / squared)
        end = torch.where(curvature > 0, r_dot_r / curvature, math.inf)
        leaves = running & (end >= crossing)
        t = torch.where(leaves, crossing, end)
        running = running & t.isfinite() & curvature.isfinite()
        t, curvature = t.where(running, 0), curvature.where(running, 0)

        step = torch.addcmul(step, direction, t[:, None], value=-1)
        decrease = decrease + t * (r_dot_r - t * curvature / 2)
        residual = project(
            torch.addcmul(residual, image.where(running[:, None], 0), t[:, None], value=-1)
        )
        previous, r_dot_r = r_dot_r, dot(residual, residual)
        on_boundary |= leaves & running
        is_solved |= running & ~leaves & (r_dot_r <= tolerance * tolerance)
        running = running & ~leaves & ~is_solved
        if not running.any():
            break
        direction = torch.addcmul(residual, direction, (r_dot_r / previous)[:, None]).where(
            running[:, None], 0
        )
    return Steps(unit[:, None] * step, unit * unit * decrease, on_boundary, is_solved)


def row_norms(apply: Operator, samples: list[Tensor]) -> Tensor:
    """The norms of each operator's rows, from its products with random vectors."""
    return torch.stack([apply(sample) for sample in samples]).square().mean(0).sqrt()


def equilibrate(
    hessian: Operator, term: Operator, project: Operator, noise: Operator, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Each problem's diagonal scaling, and whether it was balanced as it came.

    It is `equilibration.equilibrate` for a batch. `noise` gives standard normal entries.
    """
    scales = torch.ones_like(like)
    for done in range(MOST_ROUNDS):
        samples = [project(scales * noise(like)) for _ in range(PROBES)]
        if not done:
            share = (4 * row_norms(lambda sample: sample, samples)).clamp_max(1)
        rows = scales * row_norms(hessian, samples).hypot(row_norms(term, samples)) / share
        rows = rows.where((rows > 0) & (share > LEAST_SHARE), math.nan)
        typical = rows.nanmedian(1, keepdim=True).values.nan_to_num(1.0)
        rows = rows.where(~rows.isnan(), typical)
        balanced = rows.amax(1) <= BALANCED_WITHIN * rows.amin(1)
        if not done:
            is_uniform = balanced
        scales = scales / torch.where(is_uniform[:, None], typical, rows).sqrt()
        if balanced.all():
            break
    return scales, is_uniform


class Lowest(NamedTuple):
    """For each row the lowest Ritz pair, and whether λmin ≥ the threshold is established."""

    value: Tensor
    vector: Tensor
    is_established: Tensor


def lanczos(
    operator: Operator,
    project: Operator,
    start: Tensor,
    threshold: Tensor,
    *,
    dimension: int,
    tolerance: float,
    max_products: int,
) -> Lowest:
    """Lanczos with reorthogonalization, and for each row the test of `Lanczos.excludes_below`."""
    vectors = start.new_zeros(len(start), max_products + 1, start.shape[1])
    vectors[:, 0] = unit_rows(start)
    matrix = start.new_zeros(len(start), max_products + 1, max_products + 1)
    beta, log_growth, pivot = (
        torch.zeros_like(threshold),
        torch.zeros_like(threshold),
        torch.ones_like(threshold),
    )
    is_open, is_positive = (
        torch.ones_like(threshold, dtype=torch.bool),
        torch.ones_like(threshold, dtype=torch.bool),
    )
    look, enough = _FIRST_LOOK, -math.log(least_overlap(FAILURE_PROBABILITY, dimension))
    for k in range(max_products):
        image, basis = operator(vectors[:, k]).nan_to_num(0, 0, 0), vectors[:, : k + 1]
        # Once a Krylov space is exhausted, the matrix is padded with an entry that is not lowest.
        alpha = torch.where(is_open, dot(vectors[:, k], image), matrix[:, 0, 0])
        for _ in range(2):
            image = project(image - ((basis @ image[..., None]).mT @ basis)[:, 0])
        pivot = torch.where(is_open, alpha - threshold - beta * (beta / pivot), pivot)
        beta = norms(image)
        is_positive &= pivot > 0
        log_growth = torch.where(is_open, log_growth + pivot.log() - beta.log(), log_growth)
        is_open &= beta > 0
        vectors[:, k + 1] = unit_rows(image)
        matrix[:, k, k], matrix[:, k + 1, k] = alpha, beta
        if k + 1 in (look, max_products):
            values, weights = eigh(matrix[:, : k + 1, : k + 1])
            is_established = is_positive & (log_growth >= enough)
            is_accurate = beta * weights[:, -1, 0].abs() <= tolerance * values.abs().amax(1)
            if (~is_positive | (is_established & is_accurate)).all() or k + 1 == max_products:
                break
            look += look // 2
    return Lowest(values[:, 0], unit_rows((weights[:, None, :, 0] @ basis)[:, 0]), is_established)
