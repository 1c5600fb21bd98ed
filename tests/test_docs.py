"""The manual's code runs, its links resolve, and its reference matches the library."""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import dynopt_cpp as dy
import pytest
from dynopt_cpp import cli_run
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return str(page.relative_to(ROOT))


def scripts(page):
    """The Python blocks, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    return [a or b for a, b in re.findall(r'\]\(([^)\s]+)\)|src="([^"]+)"', text)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if scripts(page)], ids=name_of)
@pytest.mark.filterwarnings("error::dynopt_cpp.ConvergenceWarning")
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for script in scripts(page):
        exec(compile(script, str(page), "exec"), names)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_resolve(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (
            target.exists() and (not anchor or anchor in anchors(target))
        ):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    assert {name_of(page) for page in (ROOT / "docs").glob("*.md")} <= set(links(PAGES[0]))


def test_the_reference_has_exactly_the_exported_names():
    assert sorted(set(re.findall(r"`dy\.(\w+)", REFERENCE))) == dy.__all__


@pytest.mark.parametrize(
    ("prefix", "kind"), [("p", dy.Problem), ("sol", dy.Solution), ("fit", dy.Fit)]
)
def test_the_reference_has_exactly_the_public_members(prefix, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {name for name in [*dir(kind), *(f.name for f in fields)] if name[0] != "_"}
    assert set(re.findall(rf"`{prefix}\.(\w+)", REFERENCE)) == members


def test_the_reference_has_the_true_signatures():
    owners = {"dy": dy, "p": dy.Problem, "sol": dy.Solution, "fit": dy.Fit}
    calls = re.findall(r"`(dy|p|sol|fit)\.(\w+)(\(.*?\))`", REFERENCE)
    assert len(calls) > 40
    for owner, name, written in calls:
        parameters = inspect.signature(getattr(owners[owner], name)).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        assert str(inspect.Signature(bare)).startswith(written.removesuffix("...)")), name


def test_the_reference_has_the_options_of_the_command_line():
    parser = argparse.ArgumentParser(add_help=False)
    cli_run.add_arguments(parser)
    assert set(re.findall(r"--[a-z-]+", parser.format_usage())) == set(
        re.findall(r"`(--[a-z-]+)", REFERENCE)
    )
