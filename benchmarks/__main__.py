"""python -m benchmarks [--data FOLDER] [PART ...] prints Markdown tables."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from . import batches, closures, graphs, overheads, scaling, steps
from .timing import THREADS

PARTS = {
    "closures": closures,
    "batches": batches,
    "steps": steps,
    "graphs": graphs,
    "overheads": overheads,
    "scaling": scaling,
}
TITLES = {
    "closures": "RTR over Pymanopt",
    "batches": "Batches over Pymanopt in a loop",
    "steps": "Steps over Geoopt",
    "graphs": "Certified SDP over Pymanopt",
}


def plot(ratios, path):
    figure = Figure(figsize=(8, 1 + 0.26 * sum(map(len, ratios.values()))), layout="constrained")
    axes = figure.subplots()
    for part, cases in ratios.items():
        axes.bar_label(
            axes.barh(list(cases), list(cases.values()), label=TITLES[part]), fmt=" %.1f×"
        )
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="the peer's time over torchrtr's", xlim=(0.5, 2000))
    axes.invert_yaxis()
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, help="a folder with gset/G1.txt and the others")
    parser.add_argument("--seed", type=int, default=0, help="for other instances and starts")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--plot", type=Path, default=Path("runs/speed.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")

    versions = ", ".join(
        f"{name} {version(name)}" for name in ("torch", "numpy", "scipy", "pymanopt", "geoopt")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, {THREADS} threads; {versions}")
    ratios = {}
    for name in arguments.parts or PARTS:
        if name == "graphs" and not arguments.data:
            print("\nThe graphs are left out: they need --data.")
        elif found := PARTS[name].run(arguments):
            ratios[name] = found
    if ratios:
        plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
