"""Reading an edge list, beside `numpy.loadtxt`, which gives only the numbers."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from torchrtr import sdp

from .report import Table
from .timing import DEFAULT, in_turns

VERTICES, EDGES = 300_000, 1_000_000
# The format of a row, and the first line.
LAYOUTS = {
    "i j": ("%d %d", ""),
    "i,j,weight under a header": ("%d,%d,%.4f", "source,target,weight"),
    "Gset": ("%d %d %d", f"{VERTICES} {EDGES}"),
    "names in place of numbers": ("v%d v%d %.4f", ""),
}


def run(arguments):
    table = Table("Reading files", ["layout", "time", "times `loadtxt`'s", "peak bytes an edge"])
    generator = np.random.default_rng(arguments.seed)
    tails, steps = generator.integers([[VERTICES], [VERTICES - 1]], size=(2, EDGES))
    ends = 1 + np.column_stack([tails, (tails + 1 + steps) % VERTICES])
    rows = np.column_stack([ends, 1 + 9 * generator.random(EDGES)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.txt"
        for name, (layout, header) in LAYOUTS.items():
            np.savetxt(path, rows[:, : layout.count("%")], layout, header=header, comments="")
            works = [partial(sdp.read_graph, path, directed="sum")]
            if "v" not in layout:
                separator = "," if "," in layout else None
                works.append(partial(np.loadtxt, path, delimiter=separator, skiprows=1))
            contenders = {k: (work, DEFAULT) for k, work in enumerate(works)}
            us, *peers = in_turns(contenders, arguments.rounds if works[1:] else 1).values()
            ratio = peak = ""
            if peers:
                tracemalloc.start()
                works[0]()
                ratio, peak = (
                    us.over(peers[0], is_cost=True),
                    tracemalloc.get_traced_memory()[1] // EDGES,
                )
                tracemalloc.stop()
            table.add(name, us, ratio, peak)
    return [table]
