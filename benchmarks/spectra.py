"""The Hessian's spectrum on the last layer of a network of MiniLM's shape, beside SciPy's eigsh."""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchrtr as rt

from .report import Ratio, Table
from .timing import THREADS

WIDTH, CLASSES, TOLERANCE, STEPS = 384, 4, 1e-3, 200


class Encoder:
    """Six random layers, of which the last is trained: 1.8 million parameters."""

    def __init__(self, seed):
        torch.set_num_threads(THREADS)
        torch.manual_seed(seed)
        layers = [
            nn.TransformerEncoderLayer(WIDTH, 12, 4 * WIDTH, 0.0, "gelu", batch_first=True)
            for _ in range(6)
        ]
        self.layers = nn.Sequential(*layers).requires_grad_(False)
        self.head = nn.Linear(WIDTH, CLASSES)
        self.parameters = [*layers[-1].requires_grad_().parameters(), *self.head.parameters()]
        self.tokens, self.labels = torch.randn(16, 16, WIDTH), torch.randint(CLASSES, (16,))
        self.passes = 0

    def loss(self):
        logits = self.head(self.layers(self.tokens).mean(1))
        logits.register_hook(self._count)
        return nn.functional.cross_entropy(logits, self.labels)

    def _count(self, _):
        self.passes += 1


def by_eigsh(model, k):
    def derivative(output, *direction, **options):
        pieces = torch.autograd.grad(output, model.parameters, *direction, **options)
        return torch.cat([piece.flatten() for piece in pieces])

    with sdpa_kernel(SDPBackend.MATH):
        gradient = derivative(model.loss(), create_graph=True)
    operator = LinearOperator(
        (len(gradient), len(gradient)),
        lambda u: derivative(gradient, torch.from_numpy(u), retain_graph=True).numpy(),
        dtype=np.float32,
    )
    start = torch.randn(len(gradient)).numpy()
    values, _ = eigsh(operator, 2 * k, which="BE", tol=TOLERANCE, v0=start)
    return values.tolist()


def by_spectrum(model, k):
    ends = rt.spectrum(model.parameters, model.loss, k=k, tol=TOLERANCE)
    assert ends.converged, ends.message
    return ends.lowest.tolist() + ends.highest.flip(0).tolist()


def by_lambda_min(model, _):
    lowest = rt.lambda_min(model.parameters, model.loss, tol=TOLERANCE)
    assert lowest.converged
    return [lowest.value]


def fine_tune(model, logs):
    optimizer = torch.optim.AdamW(model.parameters, 2e-5)
    with (
        tempfile.TemporaryDirectory() as folder,
        rt.TensorBoardLogger(optimizer, folder, closure=model.loss) if logs else nullcontext(),
    ):
        for _ in range(STEPS):
            optimizer.zero_grad()
            model.loss().backward()
            optimizer.step()


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(method, option, seed):
    """Its answer, seconds, backward passes, and megabytes beyond those of one gradient."""
    import torch.utils.tensorboard  # Imports are no part of the work.

    model, x = Encoder(seed), nn.Parameter(torch.ones(1))
    rt.spectrum(x, lambda: x @ x)
    torch.autograd.grad(model.loss(), model.parameters)
    model.passes, memory, began = 0, peak_megabytes(), time.perf_counter()
    answer = method(model, option)
    return answer, time.perf_counter() - began, model.passes, peak_megabytes() - memory


def in_a_new_process(*arguments):
    """A process has only one peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def run(arguments):
    def best(*job):
        runs = [in_a_new_process(*job, arguments.seed) for _ in range(arguments.rounds)]
        return min(runs, key=lambda found: found[1])

    def cells(seconds, passes, megabytes):
        return f"{seconds:.1f} s, {passes} passes, {megabytes:.0f} MB"

    columns = ["case", "torchrtr", "eigsh, both ends", "difference over the norm", "speed"]
    table, peers = Table("The Hessian's spectrum", columns), {k: best(by_eigsh, k) for k in (1, 3)}
    for name, method, k in [
        ("spectrum", by_spectrum, 1),
        ("spectrum, k=3", by_spectrum, 3),
        ("lambda_min", by_lambda_min, 1),
    ]:
        (values, *ours), (truth, *theirs) = best(method, k), peers[k]
        error = np.abs(np.subtract(values, truth[: len(values)])).max() / np.abs(truth).max()
        table.add(name, cells(*ours), cells(*theirs), f"{error:.0e}", Ratio(theirs[0] / ours[0]))

    logger = Table("The logger's defaults", ["case", "alone", "with the logger", "time"])
    (_, *alone), (_, *logged) = best(fine_tune, False), best(fine_tune, True)
    cost = Ratio(logged[0] / alone[0], is_cost=True)
    logger.add(f"{STEPS} steps of AdamW", cells(*alone), cells(*logged), cost)
    return [table, logger]
