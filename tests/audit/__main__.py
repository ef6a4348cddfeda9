"""python -m audit [--count N] [--first SEED], from the folder tests."""

import argparse
import multiprocessing
import sys
from collections import Counter

import torch

from .verdicts import FALSE, GAVE_UP, LOOSE, RIGHT, audit

MOST_GIVE_UPS = 0.01

parser = argparse.ArgumentParser(description="Audit the solvers' verdicts on random problems.")
parser.add_argument("--count", type=int, default=10_000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
arguments = parser.parse_args()

torch.set_num_threads(1)
counts = Counter()
with multiprocessing.get_context("fork").Pool() as pool:
    for outcome in pool.imap_unordered(
        audit, range(arguments.first, arguments.first + arguments.count)
    ):
        counts.update([(outcome.solver, outcome.judgement), ("all", outcome.judgement)])
        if outcome.judgement != RIGHT:
            print(*vars(outcome).values(), flush=True)

judgements = RIGHT, FALSE, LOOSE, GAVE_UP
print("\n| solver |", " | ".join(judgements), "|\n| --- | --- | --- | --- | --- |")
for solver in sorted({solver for solver, _ in counts}):
    print(f"| {solver} |", " | ".join(f"{counts[solver, each]:,}" for each in judgements), "|")
wrong = counts["all", FALSE] + counts["all", LOOSE]
sys.exit(bool(wrong or counts["all", GAVE_UP] >= MOST_GIVE_UPS * arguments.count))
