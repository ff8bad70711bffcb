"""Find a file whose name was written on another system, and read its text."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from jaxrecon.io._errors import InputError, quoted, suggestion

MAX_FILE_BYTES = 2**30
_GZIP = b"\x1f\x8b"
_OTHER_PACKING = re.compile(rb"\x1f\x9d|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03\x04")
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w.-]+)""", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_file(name: str, folder: Path) -> Path:
    """The file `name` under `folder`, allowing backslashes and another letter case."""
    try:
        if (folder / name).is_file():
            return folder / name
        path = folder
        for part in Path(name.strip().replace("\\", "/")).expanduser().parts:
            path = _child(path, part, name)
        if not path.is_file():
            raise InputError(f"{quoted(name, 200)} is not a regular file")
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{quoted(name, 200)} cannot be opened: {reason}") from error
    return path


def _child(folder: Path, part: str, name: str) -> Path:
    if (folder / part).exists():
        return folder / part
    present = sorted(os.listdir(folder)) if folder.is_dir() else []
    alike = [entry for entry in present if entry.casefold() == part.casefold()]
    if len(alike) == 1:
        return folder / alike[0]
    if alike:
        raise InputError(f"{quoted(name, 200)} could be any of {', '.join(alike)}")
    hint = suggestion(part, present)
    hint = f"; {hint}" if hint.endswith("?") else ""
    raise InputError(f"there is no {quoted(part, 200)} in {folder.resolve()}{hint}")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES, count: int = -1) -> bytes:
    """The first `count` bytes, or all, of a regular file no larger than `limit`.

    A gzip file is unpacked, and `limit` holds for what comes out as well.
    """
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"{path.name}: its {size / 2**20:.1f} MiB are over the limit of {limit >> 20} MiB"
            )
        if not _is_gzip(path):
            with path.open("rb") as plain:
                return plain.read(count)
        with gzip.open(path) as file:
            if count < 0 and file.seek(limit + 1) > limit:  # seeking keeps nothing in memory
                raise InputError(f"{path.name}: unpacks to over the limit of {limit >> 20} MiB")
            file.seek(0)
            return file.read(count)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path.name}: is a damaged gzip file, or was cut short") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def unpacked(path: Path) -> Path | io.BytesIO:
    """What to hand to a library that opens a file for itself."""
    return io.BytesIO(read_bytes(path)) if _is_gzip(path) else path


def read_text(
    path: str | os.PathLike[str], *, encoding: str | None = None, limit: int = MAX_FILE_BYTES
) -> str:
    """A file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decode(read_bytes(Path(path), limit), Path(path), encoding)


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    if _OTHER_PACKING.match(content) or content.startswith(_GZIP):
        raise InputError(f"{path.name}: is packed, and only one layer of gzip is read; unpack it")
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding) if encoding else decode_narrow(content)
    except LookupError as error:
        raise InputError(f"{path.name}: {quoted(encoding)} is not a text encoding") from error
    except ValueError as error:
        raise InputError(f"{path.name}: is not valid {encoding}; save it as UTF-8") from error
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # joined files have marks inside them
    if "\0" in text:
        raise InputError(f"{path.name}: is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_code_page_assumed(content: bytes) -> bool:
    """Whether some of this text is read as Windows-1252 for want of any sign."""
    if content.isascii() or _marked_encoding(content):
        return False
    return bool(_STRAY_BYTES.search(content.decode("utf-8", "surrogateescape")))


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    declared = _XML_ENCODING.match(head)
    return declared[1].decode() if declared and not content.isascii() else None


def decode_narrow(content: bytes) -> str:
    """UTF-8, with any other byte taken as Windows-1252: an edited file may hold both."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return _STRAY_BYTES.sub(
            lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
            content.decode("utf-8", "surrogateescape"),
        )
