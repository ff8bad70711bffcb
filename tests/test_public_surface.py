"""What is public is what the manual lists: every name, and every key of a case."""

import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import jaxrecon
from jaxrecon.cases._kinds import BUILT_IN, KINDS
from jaxrecon.io._case_file import _children
from jaxrecon.io._fields import keys_of
from jaxrecon.io.schema import Case, TableFile

DOCS = Path(__file__).parent.parent / "docs"
INTERNAL = ("jaxrecon.kernels", "jaxrecon.cases.")
# An airdata case takes its [planet] as an entry case does.
PAGES = {"entry": ["entry", "inertial"], "airdata": ["airdata", "entry"]}


def quoted_words(text):
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", prose))))


def page(name):
    return (DOCS / f"{name}.md").read_text("utf-8")


def exported():
    modules = [found.name for found in pkgutil.walk_packages(jaxrecon.__path__, "jaxrecon.")]
    for name in modules:
        if "._" not in name and not name.startswith(INTERNAL):
            module = importlib.import_module(name)
            if names := getattr(module, "__all__", None):
                assert all(hasattr(module, each) for each in names)
                yield name, set(names)


def test_the_listed_names_are_the_exported_ones():
    listed = {}
    for module, names in re.findall(r"^\| `(jaxrecon[\w.]+)` \|([^|]*)\|", page("api"), re.M):
        listed.setdefault(module, set()).update(quoted_words(names))
    assert listed == dict(exported())


def keys_under(section):
    for key, children in _children(section).items():
        yield key
        for child in children:
            if child is not TableFile:
                yield from keys_under(child)


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_kinds_page_has_all_its_keys_and_methods(kind):
    words = quoted_words("\n".join(map(page, PAGES.get(kind, [kind]))))
    found = KINDS[kind]
    missing = sorted(set(keys_under(found.schema)) - set(keys_under(Case)) - words)
    assert not missing
    assert all(f"`{method}`" in page(kind) for method in found.methods)


def test_the_keys_that_kinds_share_are_listed():
    assert set(keys_under(Case)) <= quoted_words(page("cases"))
    assert set(keys_of(TableFile)) <= quoted_words(page("files"))
