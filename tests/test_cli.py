"""The torchrtr command."""

import csv
import itertools
import json
import os
from pathlib import Path

import pytest

from torchrtr.cli import main

from problems import scalars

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
    assert run("maxcut cycle.txt --output sides.csv") == (
        1,
        "",
        "torchrtr: sides.csv: No space left on device.\n",
    )
    assert Path("sides.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["cycle.txt", "sides.csv", "triangle.dat-s"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("maxcut missing.txt", "missing.txt: No such file"),
        ("maxcut .", "directory"),
        ("maxcut triangle.dat-s", "torchrtr sdp"),
        ("sdp cycle.txt", "torchrtr maxcut"),
        ("maxcut cycle.txt --tol 0", "tol must be"),
        ("maxcut cycle.txt --encoding klingon", "not an encoding"),
        ("maxcut cycle.txt --output cycle.txt", "input file"),
        ("maxcut cycle.txt --output nowhere/sides.csv", "cannot be written"),
    ],
)
def test_bad_input_gets_one_line(run, command, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err


@pytest.mark.parametrize("command", ["", "maxcut", "maxcut cycle.txt --demo"])
def test_bad_usage(run, command):
    with pytest.raises(SystemExit, match="2"):
        run(command)
