"""The `torchrtr` command: arguments in, text out."""

import argparse
import json
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

from . import _kernels, sdp
from ._support.options import check_integer, check_number
from ._version import __version__
from .io import FORMATS, checked_columns
from .io.output import Rows, check_writable
from .sdp.cost import Cost
from .sdp.graph import as_graph
from .sdp.solver import Options, maximize

Report = dict[str, Any]

_ADVICE = {
    "max_time": "the time ran out; raise --max-time",
    "rank_too_low": "no better point was found at this rank; raise --rank or leave it out",
    "stalled": "no further progress is possible in double precision; raise --tol",
}


_EXAMPLES = """examples:
  torchrtr maxcut --demo
  torchrtr maxcut G1.txt --output sides.csv
  torchrtr maxcut trades.csv --columns buyer,seller,volume --directed sum
  zcat edges.gz | torchrtr maxcut - --json --max-time 60
  torchrtr sdp mcp100.dat-s --tol 1e-8"""
_STANDARD_STREAM = "-"
# As a shell reports a process that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 with a result, 1 for bad input and 2 for bad usage."""
    try:
        try:
            return _run(_parser().parse_args(argv))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        return _CLOSED_PIPE
    except OSError as error:
        return _fail(f"{error.filename or 'standard output'}: {error.strerror}.")
    except ValueError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory while solving. Try a low --rank.")
    except KeyboardInterrupt:
        return _fail(
            "interrupted. To stop early and keep the result, use --max-time.", _INTERRUPTED
        )


def _run(arguments: argparse.Namespace) -> int:
    path = None if arguments.output in (None, _STANDARD_STREAM) else Path(arguments.output)
    if path:
        check_writable(path, arguments.file and Path(arguments.file))
    report, rows = arguments.run(arguments)
    status, prints_rows = 0, arguments.output == _STANDARD_STREAM
    if path:
        try:
            rows().write(path, report)
        except BrokenPipeError:
            raise
        except OSError as error:
            status = _fail(f"{path}: {error.strerror}. The result follows on standard output.")
    if arguments.json:
        _show(
            rows().as_json(report) if prints_rows or status else json.dumps(report) + "\n",
            sys.stdout,
        )
        return status
    _show(_summary(report), sys.stderr if prints_rows else sys.stdout)
    if prints_rows or status:
        _show(rows().as_csv(), sys.stdout)
    return status


def _show(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"  # A name may be one that it cannot hold.
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))


def _checked(convert: Callable[[str], Any], check: Callable[[Any], object]) -> Callable[[str], Any]:
    """For argparse, so that a bad value is bad usage."""

    def parse(text: str) -> Any:
        try:
            check(value := convert(text))
        except (ValueError, LookupError) as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return value

    return parse


def _columns(text: str) -> list[int | str]:
    return [
        int(each) if re.fullmatch(r"-?\d+", each) else each
        for each in map(str.strip, text.split(","))
    ]


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = argparse.ArgumentParser(
        prog="torchrtr", description="Max-Cut and unit-diagonal SDPs, with a proved bound.", **style
    )
    parser.add_argument(
        "--version", action="version", version=f"torchrtr {__version__} ({_kernels.describe()})"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    maxcut = commands.add_parser(
        "maxcut",
        help="find a large cut of a graph, and bound the largest",
        allow_abbrev=False,
        **style,
    )
    source = maxcut.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a graph in a common format, or - for standard input",
    )
    source.add_argument("--demo", action="store_true", help="use a built-in random graph")
    maxcut.add_argument("--format", choices=FORMATS, help="default: what the content shows")
    maxcut.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether an edge list starts with a header or a count line",
    )
    maxcut.add_argument(
        "--columns",
        type=_checked(_columns, checked_columns),
        metavar="A,B[,W]",
        help="the columns of the two ends and the weight, by name or counted from 0",
    )
    maxcut.add_argument(
        "--directed", choices=["sum"], help="add the weights of an edge's two directions"
    )
    maxcut.add_argument(
        "--hyperplanes",
        type=_checked(int, partial(check_integer, "N")),
        default=256,
        metavar="N",
        help="roundings to try (default: 256)",
    )
    maxcut.set_defaults(run=_max_cut)

    program = commands.add_parser(
        "sdp", help="solve an SDP whose constraints are diag(X) = 1", allow_abbrev=False, **style
    )
    program.add_argument("file", metavar="FILE", help="sparse SDPA, which maximizes tr(F0 X)")
    program.set_defaults(run=_sdp)

    for command, product in ((maxcut, "each vertex's side"), (program, "the factor Y of X = YY'")):
        add = command.add_argument
        add("--json", action="store_true", help="print the result as JSON")
        add(
            "--output",
            metavar="FILE",
            help=f"write {product}, as CSV or .json; - is standard output",
        )
        add(
            "--tol",
            type=_checked(float, partial(check_number, "tol", high=1)),
            default=1e-6,
            help="the relative gap to prove (default: 1e-6)",
        )
        add(
            "--rank",
            type=_checked(int, partial(check_integer, "rank")),
            help="a fixed rank (default: raise it as needed)",
        )
        add(
            "--seed",
            type=_checked(int, partial(check_integer, "seed", low=0)),
            default=0,
            help="for the start and the rounding (default: 0)",
        )
        add(
            "--max-time",
            type=_checked(float, partial(check_number, "SECONDS", ends="[]")),
            metavar="SECONDS",
            help="stop the search and the rounding then; the bound still holds",
        )
        add(
            "--progress",
            action=argparse.BooleanOptionalAction,
            help="show the value and the gap (default: on a terminal)",
        )
        add("--logdir", metavar="DIR", help="write a TensorBoard log")
        add(
            "--encoding",
            type=_checked(str, "".encode),
            help="the file's encoding (default: as marked, UTF-8 or Windows-1252)",
        )
    return parser


def _max_cut(arguments: argparse.Namespace) -> tuple[Report, Callable[[], Rows]]:
    if arguments.demo:
        graph = _demo_graph()
    else:
        graph = sdp.read_graph(
            arguments.file,
            format=arguments.format,
            header=arguments.header,
            encoding=arguments.encoding,
            columns=arguments.columns,
            directed=arguments.directed,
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
    return report, lambda: Rows(graph.names, ["side"], cut.assignment[:, None].tolist())


def _sdp(arguments: argparse.Namespace) -> tuple[Report, Callable[[], Rows]]:
    objective = sdp.read_sdpa(arguments.file, encoding=arguments.encoding)
    solution = maximize(Cost.of(-objective), torch.device("cpu"), 1, _options(arguments))
    report = {"size": objective.shape[0], "value": solution.value, **_certificate(solution)}
    names, columns = (
        range(1, solution.factor.shape[0] + 1),
        [f"y{k + 1}" for k in range(solution.rank)],
    )
    return report, lambda: Rows(names, columns, solution.factor.tolist())


def _options(arguments: argparse.Namespace) -> Options:
    return Options(
        tol=arguments.tol,
        rank=arguments.rank,
        seed=arguments.seed,
        max_time=arguments.max_time,
        progress=sys.stderr.isatty() if arguments.progress is None else arguments.progress,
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
    bound, gap = f"{report['bound']:.12g}", f"a relative gap of {report['gap']:.1e}"
    verdict = "certified" if report["certified"] else f"not certified: {_ADVICE[report['status']]}"
    if "cut" in report:
        cut = f"{report['cut']:.12g}"
        share = (
            f" ({report['cut'] / report['bound']:.2%} of the bound)" if report["cut"] > 0 else ""
        )
        rows = [
            ("graph", f"{report['vertices']} vertices, {report['edges']} edges"),
            *(("note", note) for note in report["notes"]),
            ("cut found", cut + share),
            ("proved", f"the best cut lies between {cut} and {bound} ({proof})"),
            ("relaxation", f"{report['sdp_value']:.12g}, {gap} to its own optimum, {verdict}"),
        ]
    else:
        value = f"{report['value']:.12g}"
        rows = [
            ("size", str(report["size"])),
            ("value", f"{value}, with {gap}, {verdict}"),
            ("proved", f"the optimum lies between {value} and {bound} ({proof})"),
        ]
    rows.append(("solved", f"at rank {report['rank']} in {report['seconds']:.2f} s"))
    return "".join(f"{label:<12} {text}\n" for label, text in rows)


def _demo_graph() -> sdp.Graph:
    """500 vertices, with each pair joined at random with probability 0.02."""
    edges = np.triu(np.random.default_rng(0).random((500, 500)) < 0.02, 1)
    return as_graph(scipy.sparse.coo_array(edges), "The demo graph")


def _fail(message: str, status: int = 1) -> int:
    print(f"torchrtr: {message}", file=sys.stderr)
    return status
