"""The examples of the README, the docs and the docstrings, and the demonstration."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import jaxbundle
from jaxbundle import __main__ as demonstration

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.name
)
def test_examples(page):
    """The examples of a page share their names, and hold their own assertions."""
    examples, names = EXAMPLE.findall(page.read_text()), {"__name__": page.stem}
    assert any("assert" in example for example in examples)
    for example in examples:
        exec(compile(example, page.name, "exec"), names)


def test_links():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (file or page.name)
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_docstrings():
    modules = pkgutil.walk_packages(jaxbundle.__path__, "jaxbundle.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(o.attempted for o in outcomes) > 0 and not any(o.failed for o in outcomes)


def test_the_demonstration(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["jaxbundle"])
    assert demonstration.main() == 0
    output = capsys.readouterr().out
    assert output.count("CONVERGED") == 6 and "1024 converged" in output
