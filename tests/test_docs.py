"""The manual's code runs, and what it points to exists."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import tvpyro as tv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page):
    namespace = {}
    exec(compile(code_of(page), page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["tv"] is tv


def test_the_readme_prints_what_it_says(capsys):
    code = code_of(ROOT / "README.md")
    exec(code, {})
    claimed, printed = (re.search(r"TV = ([\d.]+)", x)[1] for x in (code, capsys.readouterr().out))
    assert float(claimed) == pytest.approx(float(printed), rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [x.lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize("name", [x for x in tv.__all__ if x != "__version__"])
def test_public_names_are_listed_and_have_an_example(name):
    assert re.search(rf"^::: tvpyro\.{name}$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert ">>>" in getattr(tv, name).__doc__
