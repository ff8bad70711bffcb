"""What release 0.1 made public and documented still takes the same calls."""

import json
from pathlib import Path

import pytest

from tests.signatures import listing

STORED = json.loads((Path(__file__).parent / "samples" / "signatures-0.1.json").read_text("utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that suited `old` may fail, or mean something else, under `new`."""
    places = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    for index, (name, kind, default) in enumerate(old):
        if name not in places:
            yield f"{name} is gone"
            continue
        new_index, new_kind, new_default = places.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is {new_kind}"
        elif kind in POSITIONAL and new_index != index:
            yield f"{name} has moved"
        if default not in ("required", new_default) and (
            new_default == "required" or "..." not in (default, new_default)
        ):
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in places.items():
        if default == "required" and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def test_every_public_name_takes_the_calls_that_it_took():
    names = {}
    for path in STORED:
        module, _, name = path.partition(":")[0].rpartition(".")
        names.setdefault(module, set()).add(name)
    today = listing(names)
    found = [f"{path} is gone" for path in STORED if path not in today]
    for path, old in STORED.items():
        if old is not None and path in today:
            found += [f"{path}: {each}" for each in breaks(old, today[path] or [])]
    assert not found


@pytest.mark.parametrize(
    ("new", "count"),
    [
        ([("a", "required"), ("b", "1"), ("c", "2")], 0),
        ([("a", "required"), ("c", "2"), ("b", "1")], 1),
        ([("a", "required"), ("b", "2")], 1),
        ([("a", "required"), ("b", "1"), ("c", "required")], 1),
        ([("a", "required")], 1),
    ],
)
def test_only_an_optional_argument_at_the_end_is_no_break(new, count):
    def spelt(pairs):
        return [[name, "POSITIONAL_OR_KEYWORD", default] for name, default in pairs]

    assert len(list(breaks(spelt([("a", "required"), ("b", "1")]), spelt(new)))) == count
