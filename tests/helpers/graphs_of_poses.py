"""Small pose graphs with known poses."""

from dataclasses import dataclass

import torch

import torchrtr as rt

from helpers.problems import F64, randn

POSES = rt.SpecialOrthogonal(), rt.Euclidean()


def turned_by(rotations, size, seed):
    noise = size * randn(*rotations.shape, seed=seed)
    return rotations @ torch.matrix_exp(noise - noise.mT)


def plain_sum(residuals, *inputs, loss=None, scale=1.0):
    """`sum_of_squares` from its definition, without a structure."""
    given = [each[0][each[1]] if isinstance(each, tuple) else each for each in inputs]
    returned = residuals(*given)
    rows = returned.reshape(len(returned), -1)
    squares = (rows.conj() * rows).real.sum(1)
    if loss == "huber":
        far = 2 * scale * squares.clamp_min(scale**2).sqrt() - scale**2
        return torch.where(squares <= scale**2, squares, far).sum()
    return (scale**2 * (squares / scale**2).log1p() if loss else squares).sum()


@dataclass
class Loop:
    """A closed path with shortcuts. The last `false` of those are made up."""

    count: int = 120
    d: int = 3
    noise: float = 0.02
    false: int = 0
    seed: int = 0

    def __post_init__(self):
        count, d, seed = self.count, self.d, 10 * self.seed
        rotations = turned_by(torch.eye(d, dtype=F64).expand(count, d, d), 1, seed)
        translations = randn(count, d, seed=seed + 1).cumsum(0)
        self.truth, poses = (rotations, translations), torch.arange(count)
        pairs = torch.randperm(count, generator=torch.Generator().manual_seed(seed))
        self.i = i = torch.cat([poses, poses, pairs[: self.false]])
        self.j = j = torch.cat([poses.roll(-1), poses.roll(-3), pairs.flip(0)[: self.false]])
        self.turns = turned_by(rotations[i].mT @ rotations[j], self.noise, seed + 2)
        self.shifts = ((translations[j] - translations[i])[:, None] @ rotations[i])[:, 0]
        self.shifts += self.noise * randn(len(i), d, seed=seed + 3)
        self.turns[2 * count :], self.shifts[2 * count :] = torch.eye(d), 0
        moved = translations + 0.3 * randn(count, d, seed=seed + 4)
        self.start = turned_by(rotations, 0.1, seed + 5), moved

    def cost(self, poses, add=rt.sum_of_squares, **options):
        (rotations, translations), i, j = poses, self.i, self.j
        turns, shifts = self.turns.to(rotations), self.shifts.to(rotations)

        def residuals(a, b, s, t):
            return torch.cat([b - a @ turns, (t - s)[..., None] - a @ shifts[..., None]], 2)

        inputs = (rotations, i), (rotations, j), (translations, i), (translations, j)
        return add(residuals, *inputs, **options)

    def parameters(self, *to):
        return [
            rt.ManifoldParameter(x.to(*to or [F64], copy=True), m)
            for x, m in zip(self.start, POSES, strict=True)
        ]
