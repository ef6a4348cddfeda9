"""python -m benchmarks [--data FOLDER] [PART ...] prints Markdown tables."""

import argparse
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

from torchrtr import _kernels

from . import (
    batches,
    closures,
    files,
    graphs,
    least_squares,
    means,
    mini_batches,
    overheads,
    scaling,
    spectra,
    steps,
    training,
)
from .report import plot
from .timing import THREADS

PARTS = {
    "closures": closures.run,
    "batches": batches.run,
    "steps": steps.run,
    "means": means.run,
    "training": training.run,
    "graphs": graphs.run,
    "files": files.run,
    "overheads": overheads.run,
    "spectra": spectra.run,
    "mini-batches": mini_batches.run,
    "least-squares": least_squares.run,
    "large-least-squares": least_squares.run_large,
    "scaling": scaling.run,
}
# These time no peer, so one allocator is enough.
UNRACED = {"mini-batches", "large-least-squares", "scaling"}
NEED_DATA = {"graphs", "least-squares"}
# By default glibc maps fresh pages for each large temporary, which slows down whoever makes many.
KEEPS_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}


def measured(part, arguments, environment):
    with (
        patch.dict(os.environ, environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(PARTS[part], arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, help="a folder with gset, poses, bal and nist")
    parser.add_argument("--seed", type=int, default=0, help="for other instances and starts")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("runs/speed.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    if set(KEEPS_MEMORY) & set(os.environ):
        parser.error(f"unset {' and '.join(KEEPS_MEMORY)}: the benchmark tries both ways")

    names = "torch", "numpy", "scipy", "pymanopt", "geoopt", "pogo-torch", "gtsam", "pyriemann"
    print(f"{platform.machine()}, {os.cpu_count()} cores, {THREADS} threads, {_kernels.describe()}")
    print(", ".join(f"{name} {version(name)}" for name in names))
    plotted = []
    for part in arguments.parts or PARTS:
        if part in NEED_DATA and not arguments.data:
            print(f"\nThe part {part} is left out: it needs --data.")
            continue
        tables = measured(part, arguments, {})
        if part not in UNRACED:
            others = measured(part, arguments, KEEPS_MEMORY)
            tables = [other.merged(table) for table, other in zip(tables, others, strict=True)]
        print(*tables, sep="\n", flush=True)
        plotted += [table for table in tables if table.plotted]
    if plotted:
        plot(plotted, arguments.plot)


if __name__ == "__main__":
    main()
