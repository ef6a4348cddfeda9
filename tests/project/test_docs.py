"""The README and the manual: their code runs, their links work, and nothing is missing."""

import inspect
import re
from operator import attrgetter

import pytest

import torchrtr

from helpers.problems import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    """A page's blocks run in order. A comment after `print(...)` is its output."""
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), variables)
        printed = capsys.readouterr().out.splitlines()
        for expected in re.findall(r"^print\(.*\)  # (.*)$", block, re.MULTILINE):
            assert expected in printed


@every_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_names():
    bounds = [
        name
        for name, value in vars(torchrtr.bounds).items()
        if getattr(value, "__module__", "") == "torchrtr.bounds" and name[0] != "_"
    ]
    names = {*torchrtr.__all__, *(f"sdp.{name}" for name in torchrtr.sdp.__all__)}
    names |= {f"nn.{name}" for name in torchrtr.nn.__all__}
    return (names | {f"bounds.{name}" for name in bounds}) - {"sdp", "bounds"}


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs/reference.md").read_text()
    assert sorted(re.findall(r"^- `([\w.]+)`", text, re.MULTILINE)) == sorted(public_names())


def test_what_public_functions_return_is_exported():
    public = [attrgetter(name)(torchrtr) for name in public_names()]
    methods = [torchrtr.RTR.minimize, torchrtr.AugmentedLagrangian.minimize, torchrtr.Minima.best]
    for function in [*filter(inspect.isfunction, public), *methods, torchrtr.Manifold.retraction]:
        returned = inspect.signature(function, eval_str=True).return_annotation
        if isinstance(returned, type) and returned.__module__.startswith("torchrtr"):
            assert returned in public


def test_every_example_and_page_is_indexed():
    for folder, index in (("examples", "examples/README.md"), ("docs", "README.md")):
        paths = (ROOT / folder).glob("*.py" if folder == "examples" else "*.md")
        assert [p.name for p in paths if f"{p.name})" not in (ROOT / index).read_text()] == []


def test_each_copy_of_a_version_agrees():
    assert f"\nversion: {torchrtr.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {torchrtr.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    (ruff,) = re.findall(r"ruff==[\d.]+", (ROOT / ".pre-commit-config.yaml").read_text())
    assert ruff in (ROOT / "constraints.txt").read_text().split()
