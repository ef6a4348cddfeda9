"""The torchrtr command."""

import csv
import io
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchrtr.cli import main

from helpers.problems import scalars

TRIANGLE = "3\n1\n3\n1 1 1\n0 1 1 2 -1\n0 1 1 3 -1\n0 1 2 3 -1\n1 1 1 1 1\n2 1 2 2 1\n3 1 3 3 1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("cycle.txt").write_text("5 5\n1 2 1\n2 3 1\n3 4 1\n4 5 1\n5 1 1\n")
    Path("triangle.dat-s").write_text(TRIANGLE)
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_maxcut(run):
    status, out, err = run("maxcut cycle.txt --json --logdir logs")
    report = json.loads(out)
    assert (status, err, report["cut"], report["certified"]) == (0, "", 4, True)
    assert report["sdp_value"] <= 4.522542485937369 <= report["bound"]
    assert report["gap"] <= 1e-6
    assert "loss" in scalars("logs")


def test_sdp_keeps_the_files_sign(run):
    report = json.loads(run("sdp triangle.dat-s --json --output y.json")[1])
    assert report["value"] == pytest.approx(3)
    assert (report["bound"] >= 3, report["certified"]) == (True, True)
    stored = json.loads(Path("y.json").read_text())
    assert (stored["format_version"], len(stored["rows"]), stored["rows"][0][0]) == (1, 3, 1)


def test_summaries(run):
    assert "certified" in run("maxcut --demo")[1]
    assert "(by factorization)" in run("sdp triangle.dat-s")[1]
    assert (
        "not certified: no better point was found at this rank"
        in run("maxcut cycle.txt --rank 1")[1]
    )
    assert "not certified: the time ran out" in run("maxcut --demo --max-time 0")[1]


def test_output_names_stay_text_in_a_spreadsheet(run):
    safe = ["Zoë", "a, b", "42", "Mark", "x=1"]
    risky = [
        "=1+1",
        "+x",
        "-x",
        "@x",
        "'x",
        "007",
        "1e5",
        "1-2",
        "MARCH1",
        "TRUE",
        "1234567890123456789",
    ]
    names = safe + risky
    with open("path.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("source", "target"), *itertools.pairwise(names)])
    run("maxcut path.csv --output sides.csv")
    with open("sides.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["vertex", "side"]
    assert [name for name, _ in rows] == safe + [f"'{name}" for name in risky]
    assert [int(side) for _, side in rows] == [1, -1] * 8
    run("maxcut path.csv --output sides.json")
    assert [name for name, _ in json.loads(Path("sides.json").read_text())["rows"]] == names


def test_a_failed_write_leaves_the_old_file_whole(run, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    Path("sides.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    status, out, err = run("maxcut cycle.txt --output sides.csv")
    assert (status, err.startswith("torchrtr: sides.csv: No space left on device.")) == (1, True)
    assert out.splitlines()[-6:-4] == ["vertex,side", "1,1"]
    assert len(json.loads(run("maxcut cycle.txt --output sides.csv --json")[1])["rows"]) == 5
    assert Path("sides.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["cycle.txt", "sides.csv", "triangle.dat-s"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("maxcut missing.txt", "missing.txt: No such file"),
        ("maxcut .", "directory"),
        ("maxcut triangle.dat-s", "torchrtr sdp"),
        ("sdp cycle.txt", "torchrtr maxcut"),
        ("maxcut cycle.txt --output cycle.txt", "input file"),
        ("maxcut cycle.txt --output nowhere/sides.csv", "cannot be written"),
    ],
)
def test_bad_input_gets_one_line(run, command, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    "command",
    ["", "maxcut", "maxcut cycle.txt --demo"]
    + [
        f"maxcut cycle.txt --{option}"
        for option in (
            "tol 0",
            "encoding klingon",
            "rank 0",
            "seed -1",
            "max-time nan",
            "columns 1",
            "hyperplanes 0",
        )
    ],
)
def test_bad_usage(run, command):
    with pytest.raises(SystemExit, match="2"):
        run(command)


def test_the_summary_says_what_is_proved_and_progress_is_in_the_cuts_units(run):
    _, out, err = run("maxcut cycle.txt --progress")
    assert "the best cut lies between 4 and 4.5225" in out
    assert "value 4.5225" in err


def test_standard_input_and_output(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"w,a,b\n2,x,y\n3,y,x\n")))
    status, out, err = run("maxcut - --output - --columns a,b,w --directed sum")
    assert (status, out) == (0, "vertex,side\nx,1\ny,-1\n")
    assert "between 5 and 5" in err


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs /dev/stdout")
def test_a_log_is_appended_to_and_a_closed_pipe_is_quiet(run):
    command = [sys.executable, "-m", "torchrtr", "maxcut", "cycle.txt", "--output", "/dev/stdout"]
    Path("log").write_text("earlier\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open("log", "a") as log:
        runs = [
            subprocess.Popen(command, stdout=out, stderr=subprocess.PIPE) for out in (log, writer)
        ]
        assert [(each.communicate()[1], each.returncode) for each in runs] == [(b"", 0), (b"", 141)]
    os.close(writer)
    assert Path("log").read_text().startswith("earlier\nvertex,side\n")
