"""Every example in the README, the manual and the docstrings runs."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import implicit_jax as ij

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow(but=["README.md", "tutorial.md"])
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_on_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("name", ij.__all__)
def test_a_public_name_is_in_the_reference_and_its_example_runs(name):
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
    example = doctest.DocTestParser().get_doctest(getattr(ij, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted
    assert not failed


@pytest.mark.slow
def test_the_quickstart_tunes_its_resistor():
    demo = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    tuned = demo["tune"](np.array([100.0, 10_000.0]))
    assert demo["voltages"](tuned)[1] == pytest.approx(demo["TARGET_VOLTS"], abs=1e-5)
