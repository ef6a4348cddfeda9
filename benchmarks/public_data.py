"""Readers and costs for public least-squares problems: g2o, BAL and NIST's regressions."""

import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.spatial.transform import Rotation

import torchrtr as rt


@dataclass
class PoseGraph:
    """Measured turns and shifts from pose i to pose j, with the weights κ and τ of SE-Sync."""

    i: torch.Tensor
    j: torch.Tensor
    turns: torch.Tensor
    shifts: torch.Tensor
    kappa: torch.Tensor
    tau: torch.Tensor

    @staticmethod
    def read(path):
        lines = [line.split() for line in path.read_text().splitlines()]
        table = np.array([line[1:] for line in lines if line and line[0].startswith("EDGE")], float)
        d, first, size = (2, 5, 3) if table.shape[1] == 11 else (3, 9, 6)
        information = np.zeros((len(table), size, size))
        rows, columns = np.triu_indices(size)
        information[:, rows, columns] = information[:, columns, rows] = table[:, first:]
        tau = d / np.linalg.inv(information[:, :d, :d]).trace(0, 1, 2)
        if d == 2:
            turns = Rotation.from_euler("z", table[:, 4:5]).as_matrix()[:, :2, :2]
            kappa = information[:, 2, 2]
        else:
            turns = Rotation.from_quat(table[:, 5:9]).as_matrix()
            kappa = 1.5 / np.linalg.inv(information[:, 3:, 3:]).trace(0, 1, 2)
        ends = table[:, :2].T.astype(int)
        return PoseGraph(*map(torch.tensor, (*ends, turns, table[:, 2 : 2 + d], kappa, tau)))

    @staticmethod
    def streets(count):
        """A drive to and fro along parallel streets, with some looks at the street before.

        Returns the graph, and a start near the true poses.
        """
        width, poses = round(count**0.5), torch.arange(count)
        street, along = poses // width, poses % width
        places = torch.stack([along.where(street % 2 == 0, width - 1 - along), street], 1).double()
        looks = poses[(street > 0) & (torch.rand(count) < 0.3)]
        i = torch.cat([poses[:-1], looks - 2 * along[looks] - 1])
        j = torch.cat([poses[1:], looks])

        def turn(angles):
            matrices = Rotation.from_euler("z", angles[:, None].numpy()).as_matrix()
            return torch.tensor(matrices[:, :2, :2])

        headings, noise = 2 * torch.pi * torch.rand(count).double(), torch.randn(len(i), 3).double()
        turns = turn(headings[j] - headings[i] + noise[:, 0] / 50)
        shifts = ((places[j] - places[i])[:, None] @ turn(headings[i]))[:, 0] + noise[:, 1:] / 20
        ones = torch.ones(len(i)).double()
        start = turn(headings + torch.randn(count) / 10), places + torch.randn(count, 2) / 5
        return PoseGraph(i, j, turns, shifts, 50**2 / 2 * ones, 20**2 * ones), start

    def cost(self, poses):
        """Σ κ‖Rⱼ − RᵢR̃‖² + τ‖tⱼ − tᵢ − Rᵢt̃‖², for a pair of rotations and translations."""
        (rotations, translations), i, j = poses, self.i, self.j
        kappa, tau = self.kappa.sqrt()[:, None, None], self.tau.sqrt()[:, None]

        def turned(a, b):
            return kappa * (b - a @ self.turns)

        def shifted(a, s, t):
            return tau * (t - s - (a @ self.shifts[..., None])[..., 0])

        return rt.sum_of_squares(turned, (rotations, i), (rotations, j)) + rt.sum_of_squares(
            shifted, (rotations, i), (translations, i), (translations, j)
        )

    def chordal_start(self):
        """Linear least squares for the rotations with R₀ = I, projected; then for the rest."""
        d, (i, j) = self.shifts.shape[1], (self.i.numpy(), self.j.numpy())
        count, edges = max(i.max(), j.max()) + 1, np.arange(len(i) + 1)

        def solve(blocks, weights, right_side, first):
            size, roots = blocks.shape[1], weights.sqrt().numpy()[:, None, None]
            shape = size * len(i), size * count
            matrix = scipy.sparse.bsr_array((roots * np.eye(size), j, edges), shape).tocsc()
            matrix -= scipy.sparse.bsr_array((roots * blocks, i, edges), shape).tocsc()
            rest = matrix[:, size:]
            target = (roots * right_side).reshape(-1, d) - matrix[:, :size] @ first
            normal = (rest.T @ rest).tocsc()
            solution = scipy.sparse.linalg.spsolve(normal, rest.T @ target, "MMD_AT_PLUS_A")
            return torch.tensor(np.vstack([first, solution])).view(count, size, d)

        linear = solve(self.turns.mT.numpy(), self.kappa, np.zeros((len(i), d, d)), np.eye(d))
        rotations = rt.SpecialOrthogonal().project(linear.mT.contiguous())
        steps = (rotations[i] @ self.shifts[..., None]).mT.numpy()
        return rotations, solve(np.ones((len(i), 1, 1)), self.tau, steps, np.zeros((1, d)))[:, 0]


@dataclass
class Bundle:
    """A problem of "Bundle adjustment in the large". Its start is (R, t f k₁ k₂, X)."""

    cameras: torch.Tensor
    points: torch.Tensor
    seen: torch.Tensor
    start: tuple

    @staticmethod
    def read(path):
        numbers = np.array(path.read_text().split(), float)
        cameras, _, observations = numbers[:3].astype(int)
        table, rest = np.split(numbers[3:], [4 * observations])
        table, poses = torch.tensor(table).view(-1, 4), rest[: 9 * cameras].reshape(-1, 9)
        rotations = Rotation.from_rotvec(poses[:, :3]).as_matrix()
        start = rotations, poses[:, 3:], rest[9 * cameras :].reshape(-1, 3)
        return Bundle(*table[:, :2].T.long(), table[:, 2:], tuple(map(torch.tensor, start)))

    def cost(self, parts):
        def residuals(rotation, camera, point):
            moved = (rotation @ point[..., None])[..., 0] + camera[:, :3]
            image = -moved[:, :2] / moved[:, 2:]
            radius = image.square().sum(1, keepdim=True)
            focal, k1, k2 = camera[:, 3:].split(1, dim=1)
            return focal * (1 + radius * (k1 + k2 * radius)) * image - self.seen

        indices = self.cameras, self.cameras, self.points
        return rt.sum_of_squares(residuals, *zip(parts, indices, strict=True))


@dataclass
class Regression:
    """One of NIST's nonlinear regressions, with its two starts and its certified values."""

    residuals: object
    starts: torch.Tensor
    certified: torch.Tensor

    @staticmethod
    def read(path):
        text = path.read_text()
        rows = [line.split()[:3] for line in re.findall(r"^\s*b\d+\s*=(.*)", text, re.M)]
        values = torch.tensor(np.array(rows, float)).T
        y, *x = torch.tensor(np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])).T
        model = MODELS[path.stem]
        y = y.log() if path.stem == "Nelson" else y
        return Regression(lambda b: model(b, *x) - y, values[:2], values[2])

    def digits(self, b):
        return -((b - self.certified) / self.certified).abs().max().log10().item()


def _polynomial(coefficients, x):
    total = coefficients[-1]
    for coefficient in coefficients.flip(0)[1:]:
        total = total * x + coefficient
    return total


def _rational(b, x):
    above = (len(b) + 1) // 2
    return _polynomial(b[:above], x) / (1 + x * _polynomial(b[above:], x))


def _saturation(b, x):
    return b[0] * (1 - (-b[1] * x).exp())


def _decays(b, x):
    return (-x[:, None] * b[1::2]).exp() @ b[::2]


def _peaks(b, x):
    return _decays(b[:2], x) + (-((x[:, None] - b[3::3]) / b[4::3]).square()).exp() @ b[2::3]


def _cycles(b, x):
    angles = 2 * torch.pi * x[:, None] / torch.cat([b.new_tensor([12]), b[3::3]])
    return b[0] + angles.cos() @ b[1::3] + angles.sin() @ b[2::3]


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * (-(((x - b[2]) / b[1]) ** 2) / 2).exp(),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * (b[1] / (x + b[2])).exp(),
    "MGH17": lambda b, x: b[0] + (-x[:, None] * b[3:]).exp() @ b[1:3],
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * (-b[2] * z).exp(),
    "Rat42": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()),
    "Rat43": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / torch.pi,
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: (-b[0] * x).exp() / (b[1] + b[2] * x)),
    **dict.fromkeys(["BoxBOD", "Misra1a"], _saturation),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
}
