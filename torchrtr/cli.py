"""The `torchrtr` command: arguments in, text out."""

import argparse
import json
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import sdp
from .io import FORMATS
from .io.output import check_writable, write_table
from .sdp.graph import as_graph
from .sdp.solver import Options, negated

Report = dict[str, Any]

_ADVICE = {
    "max_time": "the time ran out; raise --max-time",
    "rank_too_low": "no better point was found at this rank; raise --rank or leave it out",
    "stalled": "no further progress is possible in double precision; raise --tol",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 with a result, 1 for bad input and 2 for bad usage."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.output:
            check_writable(arguments.output, arguments.file)
        report = arguments.run(arguments)
    except OSError as error:
        return _fail(f"{error.filename or arguments.output}: {error.strerror}.")
    except ValueError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory. Try a low --rank.")
    except KeyboardInterrupt:
        return _fail("interrupted. To stop early and keep the result, use --max-time.", 130)
    text = json.dumps(report) if arguments.json else _summary(report)
    encoding = sys.stdout.encoding or "utf-8"  # A note may quote a name that it cannot hold.
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchrtr", description="Max-Cut and unit-diagonal SDPs, with a proved bound."
    )
    parser.add_argument("--version", action="version", version=f"torchrtr {version('torchrtr')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    maxcut = commands.add_parser(
        "maxcut", help="find a large cut of a graph, and bound the largest", allow_abbrev=False
    )
    source = maxcut.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="Gset, Matrix Market or an edge list"
    )
    source.add_argument("--demo", action="store_true", help="use a built-in random graph")
    maxcut.add_argument("--format", choices=FORMATS, help="default: what the content shows")
    maxcut.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether an edge list has a header row",
    )
    maxcut.add_argument(
        "--hyperplanes", type=int, default=256, metavar="N", help="roundings to try (default: 256)"
    )
    maxcut.set_defaults(run=_max_cut)

    program = commands.add_parser(
        "sdp", help="solve an SDP whose constraints are diag(X) = 1", allow_abbrev=False
    )
    program.add_argument(
        "file", type=Path, metavar="FILE", help="sparse SDPA, which maximizes tr(F0 X)"
    )
    program.set_defaults(run=_sdp)

    for command, product in ((maxcut, "each vertex's side"), (program, "the factor Y of X = YY'")):
        add = command.add_argument
        add("--json", action="store_true", help="print the result as JSON")
        add("--output", type=Path, metavar="FILE", help=f"write {product}, as CSV or .json")
        add("--tol", type=float, default=1e-6, help="the relative gap to prove (default: 1e-6)")
        add("--rank", type=int, help="a fixed rank (default: raise it as needed)")
        add("--seed", type=int, default=0, help="for the start and the rounding (default: 0)")
        add(
            "--max-time",
            type=float,
            metavar="SECONDS",
            help="stop the search then; the bound still holds",
        )
        add("--progress", action="store_true", help="show a progress bar")
        add("--logdir", metavar="DIR", help="write a TensorBoard log")
        add("--encoding", help="the file's encoding (default: as marked, UTF-8 or Windows-1252)")
    return parser


def _max_cut(arguments: argparse.Namespace) -> Report:
    if arguments.demo:
        graph = _demo_graph()
    else:
        graph = sdp.read_graph(
            arguments.file,
            format=arguments.format,
            header=arguments.header,
            encoding=arguments.encoding,
        )
    cut = sdp.max_cut(graph, hyperplanes=arguments.hyperplanes, **_options(arguments))
    report = {
        "vertices": len(graph.names),
        "edges": graph.weights.nnz // 2,
        "cut": cut.value,
        "sdp_value": cut.relaxation.value,
        **_certificate(cut.relaxation),
        "notes": list(graph.notes),
    }
    if arguments.output:
        write_table(
            arguments.output, graph.names, ["side"], cut.assignment[:, None].tolist(), report
        )
    return report


def _sdp(arguments: argparse.Namespace) -> Report:
    objective = sdp.read_sdpa(arguments.file, encoding=arguments.encoding)
    solution = negated(sdp.solve(-objective, **_options(arguments)))
    report = {"size": objective.shape[0], "value": solution.value, **_certificate(solution)}
    if arguments.output:
        columns = [f"y{k + 1}" for k in range(solution.rank)]
        write_table(
            arguments.output,
            range(1, report["size"] + 1),
            columns,
            solution.factor.tolist(),
            report,
        )
    return report


def _options(arguments: argparse.Namespace) -> Options:
    return Options(
        tol=arguments.tol,
        rank=arguments.rank,
        seed=arguments.seed,
        max_time=arguments.max_time,
        progress=arguments.progress,
        log=arguments.logdir,
    )


def _certificate(solution: sdp.Solution) -> Report:
    names = (
        "bound",
        "gap",
        "certified",
        "status",
        "certificate",
        "failure_probability",
        "rank",
        "seconds",
    )
    return {name: getattr(solution, name) for name in names}


def _summary(report: Report) -> str:
    proof = f"by {report['certificate'].replace('_', ' ')}"
    if report["failure_probability"]:
        proof = f"randomized; false with probability at most {report['failure_probability']:.0e}"
    if "cut" in report:
        share = (
            f" ({report['cut'] / report['bound']:.2%} of the bound)" if report["bound"] > 0 else ""
        )
        rows = [
            ("graph", f"{report['vertices']} vertices, {report['edges']} edges"),
            *(("note", note) for note in report["notes"]),
            ("cut", f"{report['cut']:.12g}{share}"),
            ("SDP value", f"{report['sdp_value']:.12g}"),
        ]
    else:
        rows = [("size", str(report["size"])), ("value", f"{report['value']:.12g}")]
    verdict = "certified" if report["certified"] else f"not certified: {_ADVICE[report['status']]}"
    rows += [
        ("upper bound", f"{report['bound']:.12g} ({proof})"),
        ("gap", f"{report['gap']:.1e}, {verdict}"),
        ("solved", f"at rank {report['rank']} in {report['seconds']:.2f} s"),
    ]
    return "\n".join(f"{label:<12} {text}" for label, text in rows)


def _demo_graph() -> sdp.Graph:
    """500 vertices, with each pair joined at random with probability 0.02."""
    edges = np.triu(np.random.default_rng(0).random((500, 500)) < 0.02, 1)
    return as_graph(scipy.sparse.coo_array(edges), "The demo graph")


def _fail(message: str, status: int = 1) -> int:
    print(f"torchrtr: {message}", file=sys.stderr)
    return status
