"""From a case file to a checked case, or to the list of all its mistakes."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jaxrecon.io._case import Case
from jaxrecon.io._errors import InputError, quoted, suggestion
from jaxrecon.io._fields import Origin, Section, TableFile, choose, fold, keys_of
from jaxrecon.io._paths import find_file, read_text

MAX_CASE_BYTES = 2**20
_MOST_SYNTAX_ERRORS = 20
_COMMENT_OR_STRING = re.compile(
    r"""#.*|'[^'\n]*'|"((?:[^"\n]|(?<=\\)"(?!\s*(?:[#,\]}]|$)))*)\"""", re.M
)
_WORDING = {
    "model_type": "must be a [table] of keys",
    "dict_type": "must be a table of keys",
    "tuple_type": "must be a list, in square brackets",
    "list_type": "must be a list, in square brackets",
    "string_type": "must be text, in quotes",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
}


def read_case(path: str | os.PathLike[str], kinds: Mapping[str, Any]) -> Case:
    """Read and check a case file, or a folder's `case.toml`. Nothing in it is executed.

    `kinds` holds, under each name that the file's `kind` may have, an object with a `schema` and
    its `methods`. Raises `InputError` with one line for each mistake.
    """
    path = Path(path)
    path = find_file(str(path / "case.toml" if os.path.isdir(path) else path), Path()).absolute()
    text = read_text(path, limit=MAX_CASE_BYTES)
    content = _parse(path.name, text)
    top = {fold(key): key for key in reversed(content)}  # the schema refuses a key given twice
    if "kind" not in top:
        raise InputError(f"{path.name}: kind: is missing; choose from {', '.join(kinds)}")
    try:
        name = choose(content[top["kind"]], list(kinds))
    except ValueError as error:
        raise InputError(f"{path.name}: kind: {error}") from None
    kind, problems = kinds[name], []
    content[top["kind"]] = name
    if "method" in top:
        try:
            content[top["method"]] = choose(content[top["method"]], kind.methods)
        except ValueError as error:
            problems.append(f"method: {error}")
    try:
        case = kind.schema.model_validate(content, context=Origin(path, text, [path]))
    except ValidationError as error:
        problems += _describe(error.errors(), kind.schema)
    if problems:
        raise InputError(*(f"{path.name}: {problem}" for problem in dict.fromkeys(problems)))
    return case


def _parse(name: str, text: str) -> dict[str, Any]:
    """TOML, forgiving Windows paths. A bad line is blanked, to find the bad lines after it."""
    lines = _COMMENT_OR_STRING.sub(_keep_backslashes, text.replace("\u00a0", " ")).split("\n")
    problems: list[str] = []
    while len(problems) < _MOST_SYNTAX_ERRORS:
        try:
            content = tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            place = re.search(r" \(at line (\d+), column \d+\)", str(error))
            last = len("\n".join(lines).rstrip().split("\n"))
            number = min(int(place[1]), last) if place else last
            line = lines[number - 1].strip()
            cause = "is nested too deeply" if isinstance(error, RecursionError) else error
            problems.append(f"{name}, line {number}: {_syntax_advice(line, str(cause))}")
            if not place or not re.fullmatch(r"[\w .-]+[=:][^\[{]*", line.partition("#")[0]):
                break  # what follows a broken table or list would only echo this mistake
            lines[number - 1] = ""
        else:
            if not problems:
                return content
            break
    raise InputError(*problems)


def _keep_backslashes(match: re.Match[str]) -> str:
    r"""In "data\new\table.csv", TOML would see a new line and a tab where folders are meant."""
    text = match[1] or ""
    is_path = re.match(r"[A-Za-z]:\\|\.{1,2}\\", text) or re.search(r"\.[A-Za-z]\w{0,4}$", text)
    is_toml = re.fullmatch(r'(?:[^\\]|\\[\\"btnfr]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*', text)
    if "\\" not in text or (is_toml and (not is_path or not re.search(r"\\[btnfr]", text))):
        return match[0]
    return '"' + re.sub(r'\\[\\"]?', lambda m: m[0] if len(m[0]) == 2 else r"\\", text) + '"'


def _syntax_advice(line: str, cause: str) -> str:
    key, _, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if re.search("[\u201c\u201d\u2018\u2019\u201e]", value):
        return f'{quoted(line)} has curly quotes; type plain ones (")'
    if "overwrite" in cause or "twice" in cause:
        return f"{quoted(key)} is given twice"
    if value.lower() in ("true", "false") and not value.islower():
        return f"write {key} = {value.lower()}"
    if value and value[0] not in "\"'[{":
        return f"text and quantities need quotes, as in {key[:40]} = {quoted(value)}"
    return f"{quoted(line)} is not valid TOML: {cause.partition(' (at ')[0]}"


def _describe(errors: list[ErrorDetails], schema: type[Section]) -> Iterator[str]:
    meant = set()  # a misspelt key is one mistake, not also a missing key
    for error in sorted(errors, key=lambda error: error["type"] == "missing"):
        *parents, last = error["loc"] or ("",)
        section, shown = _section_at(schema, parents)
        if error["type"] == "extra_forbidden" and section:
            hint = _key_hint(str(last), section, schema)
            meant |= {(*parents, key) for key in keys_of(section) if f'"{key}"?' in hint}
            messages: Sequence[str] = [f"is not a known key; {hint}"]
        elif error["type"] == "missing":
            messages = [] if error["loc"] in meant else ["is missing"]
        elif error["type"] == "value_error":
            messages = str(error["ctx"]["error"]).splitlines()
        else:
            default = re.sub(r"^(Input|Tuple|List) should", "must", error["msg"])
            default = default.replace(" after validation", "").partition(", unable to")[0]
            messages = [_WORDING.get(error["type"], default)]
        if not (section is TableFile and last == "path"):
            shown.append(last)
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p[:60]}" for p in shown)[1:]
        yield from (f"{key}: {message}" if key else message for message in messages)


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _children(section: type[Section]) -> dict[str, list[type[Section]]]:
    fields = section.model_fields.items()
    return {info.alias or name: list(_sections_in(info.annotation)) for name, info in fields}


def _section_at(
    schema: type[Section], location: Sequence[str | int]
) -> tuple[type[Section] | None, list[str | int]]:
    """The table that a location names, and that location without pydantic's own markers."""
    sections, shown = [schema], []
    for part in location:
        children = _children(sections[0]) if sections else {}
        if part in children:
            sections = children[str(part)]
        elif isinstance(part, str) and "[" in part:
            sections = [each for each in sections if each.__name__ in part] or sections
            continue
        shown.append(part)
    return next(iter(sections), None), shown


def _key_hint(key: str, section: type[Section], schema: type[Section]) -> str:
    hint = suggestion(key, keys_of(section), listed=30)
    if hint.endswith("?"):
        return hint
    if section is not schema and fold(key) in keys_of(Case):
        return "it belongs at the top, above the first [table]"
    homes = [
        "[sensors.NAME]" if name == "sensors" else f"[{name}]"
        for name, sections in _children(schema).items()
        if any(fold(key) in keys_of(each) for each in sections)
    ]
    return f"it belongs in {' or '.join(homes)}" if homes else hint
