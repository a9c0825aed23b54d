"""The manual's code runs, and what it points to exists."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import tvpyro as tv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXTENDING = ROOT / "docs/architecture.md"  # its code registers families for the whole process
NUMBER = r"-?\d+(?:\.\d+)?"


def blocks_of(page):
    """Each block of Python, with the block of text after it, if there is one."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.S | re.M)


def is_near(claimed, printed):
    decimals = len(claimed.partition(".")[2])
    last_digit = 1.5 * 0.1**decimals if decimals else 0
    return float(claimed) == pytest.approx(float(printed), rel=0.05, abs=last_digit)


def shows(claimed, printed):
    """Whether the words agree, and the numbers to 5% or to their last digit."""
    claimed, printed = (" ".join(x.split()) for x in (claimed, printed))
    words = (re.escape(x).replace(re.escape("..."), ".*?") for x in re.split(NUMBER, claimed))
    found = re.fullmatch(f"({NUMBER})".join(words), printed)
    return bool(found) and all(map(is_near, re.findall(NUMBER, claimed), found.groups()))


def test_a_stale_output_is_noticed():
    assert shows("TV = 0.25 in\n... (exact)", "TV = 0.2501 in [0.25, 0.26] (exact)")
    assert not shows("TV = 0.25 (exact)", "TV = 0.28 (exact)")
    assert not shows("TV = 0.25 (exact)", "TV = 0.25 (certified)")
    assert not shows("3 fits", "4 fits")


def test_the_worked_extensions_run():
    blocks = [code for code, _ in blocks_of(EXTENDING)]
    assert len(blocks) > 1
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", "".join(blocks)], check=True)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks_of(x) and x != EXTENDING], ids=lambda page: page.name
)
def test_code_runs_and_prints_what_the_page_says(page, capsys):
    namespace = {}
    for code, claimed in blocks_of(page):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not claimed or shows(claimed, printed), printed
    for name in [x for x in namespace if x.startswith("test_")]:
        namespace[name]()
    plt.close("all")
    assert namespace["tv"] is tv


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


@pytest.mark.parametrize("name", [x for x in tv.__all__ if x != "__version__"])
def test_public_names_are_listed_and_have_an_example(name):
    assert re.search(rf"^::: tvpyro\.{name}$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert ">>>" in getattr(tv, name).__doc__


@pytest.mark.parametrize("name", [x for x in tv.__all__ if inspect.isfunction(getattr(tv, x))])
def test_public_functions_say_what_they_return_and_raise(name):
    assert {"Returns:", "Raises:"} <= set(getattr(tv, name).__doc__.split())
