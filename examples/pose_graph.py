"""Optimize a pose graph despite false loop closures, and draw it before and after.

Give the path of a g2o file, or nothing for a made-up drive through a town.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from torchrtr import SpecialEuclidean, minimize, sum_of_squares

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", nargs="?", type=Path, help="a g2o file with poses numbered from 0")
parser.add_argument("--false", type=int, default=30, help="how many false closures to add")
parser.add_argument("--plot", default="pose_graph.png")
arguments = parser.parse_args()
rng = np.random.default_rng(0)


def motions(rows):
    """Matrices [[R, t], [0, 1]], from rows of x y θ or of x y z and a quaternion."""
    d = 2 if rows.shape[1] == 3 else 3
    turns = Rotation.from_euler("z", rows[:, 2:]) if d == 2 else Rotation.from_quat(rows[:, 3:])
    matrices = np.tile(np.eye(d + 1), (len(rows), 1, 1))
    matrices[:, :d, :d], matrices[:, :d, d] = turns.as_matrix()[:, :d, :d], rows[:, :d]
    return matrices


def read(path):
    """The edges' ends, their motions, and one over the noise of each motion's columns."""
    lines = [line.split()[1:] for line in path.read_text().splitlines() if line.startswith("EDGE")]
    if not lines:
        parser.error(f"{path} has no lines that begin with EDGE")
    table = np.array(lines, float)
    # Two entries of the information matrix stand for the rotation and for the translation.
    d, first = (2, 5) if table.shape[1] == 11 else (3, 9)
    information = np.column_stack([table[:, -1] / 2] * d + [table[:, first]])
    return table[:, :2].astype(int), motions(table[:, 2:first]), np.sqrt(information)


def drive(count=1500):
    """The same for a walk on a grid of streets, and its true places."""
    heading, places, headings = 0.0, [np.zeros(2)], [0.0]
    for k in range(1, count):
        places.append((places[-1] + [np.cos(heading), np.sin(heading)]).round())
        if k % 5 == 0:
            choices = heading + np.pi / 2 * np.array([-1, 0, 1])
            ends = places[-1] + 5 * np.column_stack([np.cos(choices), np.sin(choices)])
            heading = rng.choice(choices[abs(ends).max(1) < 21])
        headings.append(heading)
    poses, last_visit, ends = motions(np.column_stack([places, headings])), {}, []
    for k, place in enumerate(map(tuple, places)):
        ends += [(earlier, k) for earlier in (k - 1, last_visit.get(place, -1)) if earlier >= 0]
        last_visit[place] = k
    i, j = np.transpose(ends)
    noise = motions(rng.normal(size=(len(i), 3)) * [0.05, 0.05, 0.01])
    weights = np.tile([70.0, 70.0, 20.0], (len(i), 1))
    return np.array(ends), np.linalg.inv(poses[i]) @ poses[j] @ noise, weights, np.array(places)


ends, measured, weights, *truth = read(arguments.path) if arguments.path else drive()
count, d = ends.max() + 1, measured.shape[1] - 1

# Dead reckoning gives the start.
steps = {j: motion for (i, j), motion in zip(ends, measured, strict=True) if j == i + 1}
start = [np.eye(d + 1)]
for k in range(1, count):
    start.append(start[-1] @ steps.get(k, np.eye(d + 1)))
start, is_odometry = torch.tensor(np.array(start)), ends[:, 1] == ends[:, 0] + 1

# A false closure says that two random poses are the same.
false = rng.integers(count, size=(arguments.false, 2))
ends = torch.tensor(np.vstack([ends, false]))
measured = torch.tensor(np.vstack([measured, np.tile(np.eye(d + 1), (len(false), 1, 1))]))
weights = torch.tensor(np.vstack([weights, np.tile(np.median(weights, 0), (len(false), 1))]))
is_odometry = torch.tensor(np.append(is_odometry, np.zeros(len(false), bool)))


def cost(poses, **for_closures):
    def misfit(edges, **options):
        def residuals(a, b):
            return weights[edges, None] * (b - a @ measured[edges])[:, :d]

        return sum_of_squares(
            residuals, (poses, ends[edges, 0]), (poses, ends[edges, 1]), **options
        )

    return misfit(is_odometry) + misfit(~is_odometry, **for_closures)


results = {"dead reckoning": start}
for name, options in {"squares": {}, "Cauchy's loss": {"loss": "cauchy", "scale": 3.0}}.items():
    found = minimize(partial(cost, **options), start, SpecialEuclidean(), max_iter=200)
    print(f"{name} gave {found.status} after {found.iterations} iterations")
    results[name] = found.point

figure = Figure(figsize=(12, 4.2), layout="constrained")
for axes, (name, poses) in zip(figure.subplots(1, 3), results.items(), strict=True):
    places = (poses[0].inverse() @ poses)[:, :2, d].numpy()
    axes.add_collection(LineCollection(places[false], colors="tab:red", linewidths=0.4))
    axes.plot(*places.T, linewidth=0.8)
    axes.set(title=name, aspect="equal")
    if truth:
        error = (
            (torch.pdist(torch.tensor(places)) - torch.pdist(torch.tensor(truth[0]))).abs().mean()
        )
        print(f"mean error of a distance, {name}: {error:.3f}")
figure.suptitle("The path, and the false loop closures in red")
figure.savefig(arguments.plot)
print(f"Drew {arguments.plot}")
