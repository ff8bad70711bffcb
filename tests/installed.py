"""The package in `tests/outside`, made visible as an installer would make it."""

import contextlib
import sys
import tomllib
from pathlib import Path

SOURCE = Path(__file__).parent / "outside"


@contextlib.contextmanager
def outsider_installed(site):
    project = tomllib.loads((SOURCE / "pyproject.toml").read_text("utf-8"))["project"]
    record = site / f"{project['name']}-{project['version']}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    lines = [
        line
        for group, points in project["entry-points"].items()
        for line in (f"[{group}]", *(f"{name} = {value}" for name, value in points.items()))
    ]
    (record / "entry_points.txt").write_text("\n".join(lines))
    sys.path += [str(site), str(SOURCE)]
    try:
        yield
    finally:
        sys.path.remove(str(site))
        sys.path.remove(str(SOURCE))
