"""Fail if the papers' packages use more of jaxrecon than a user could: another's private module."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

HELD = ("jaxrecon/systems", "jaxrecon/cases", "tests/outside")


def private_imports(source: str, package: str) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            start = ".".join(filter(None, [*above, node.module]))
            names = [f"{start}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            continue
        for name in names:
            owner, private, _ = name.partition("._")
            is_foreign = private and name.startswith("jaxrecon") and owner != package
            if is_foreign or name.startswith("jaxrecon.kernels"):
                yield node.lineno, name


if __name__ == "__main__":
    found = [
        f"{path}:{line}: {name} is private to another package"
        for folder in HELD
        for path in sorted(Path(folder).rglob("*.py"))
        for line, name in private_imports(path.read_text("utf-8"), ".".join(path.parts[:-1]))
    ]
    sys.exit("\n".join(found) or 0)
