"""Reading the files that a scenario names, and remembering them so that a run can be repeated."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxepi.errors import InputError

from . import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "mac_roman",
    "cp850",
    "cp932",
    "gb18030",
    "cp949",
    "latin-1",
)
"""Legacy encodings, the likeliest first. The last one can decode anything."""

EAST_ASIAN = {
    "cp932": ("Japanese Shift JIS", "[\u3001-\u30ff\u4e00-\u9fff\uff01-\uff5e]"),
    "cp949": ("Korean", "[\uac00-\ud7a3]"),
    "cp936": ("Chinese GBK", "[\u3001-\u303f\u4e00-\u9fff\uff01-\uff5e]"),
}
"""Code page → what it is known as, and its usual letters."""

_COMMON = {"cp932": (0x81, 0x98, 0x40), "cp949": (0xB0, 0xC8, 0xA1), "cp936": (0xA1, 0xD7, 0xA1)}
"""The least and the greatest first byte of the everyday characters, and their least second byte."""

_MOSTLY = 0.8
"""The share of a text's characters that are everyday ones, at least."""

_SNIFFED_BYTES = 4096
"""Enough of a file to see whether many of its bytes are zero, as in UTF-16 without a mark."""

_GZIP = b"\x1f\x8b"


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """The file at `path`, if it exists and has at most `limit` bytes."""
    try:
        if not path.is_file():
            near = [
                each.name
                for each in path.parent.glob("*")
                if each.name.casefold() == path.name.casefold()
            ]
            hint = f"Did you mean '{near[0]}'?" if near else "Check the name and the folder."
            raise InputError(f"there is no file {path}. {hint}")
        limits.require_within(
            f"the size of {path} in bytes", path.stat().st_size, limit, "Cut it down."
        )
        return path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {path}: {error}. Check its name and permissions.") from error


class Files:
    """Files by the name a scenario gives them, relative to its folder.

    Args:
        folder: the scenario's.
        contents: files that were stored with a result, which come before those in the folder.
    """

    def __init__(self, folder: Path, contents: Mapping[str, bytes] | None = None) -> None:
        self._folder = folder
        self.contents = dict(contents or {})

    def read(self, name: str) -> bytes:
        """A file, unpacked if it is gzipped. It is remembered in `contents`."""
        self.contents[name] = self.peek(name)
        return unpacked(self.contents[name])

    def peek(self, name: str) -> bytes:
        """A file as it is stored, without remembering it."""
        if name in self.contents:
            return self.contents[name]
        path = self._folder / name
        if "\\" in name and not path.exists():
            path = self._folder / name.replace("\\", "/")
        return read_bytes(path)


def named_files(table: Mapping[str, object]) -> Iterator[str]:
    """The value of each key `file` in a scenario's tables, and of a forecast's `hub`."""
    for key, value in table.items():
        if isinstance(value, dict):
            # A name of the user's own, such as a definition's, may be `hub` too.
            yield from named_files(
                {k: x for k, x in value.items() if k != "hub" or key == "forecast"}
            )
        elif key == "file" and isinstance(value, list):
            yield from (name for name in value if isinstance(name, str))
        elif isinstance(value, list):
            yield from (name for x in value if isinstance(x, dict) for name in named_files(x))
        elif key in ("file", "hub") and isinstance(value, str):
            yield value


def unpacked(content: bytes) -> bytes:
    """`content`, decompressed if it is gzipped."""
    if not content.startswith(_GZIP):
        return content
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            content = stream.read(limits.UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data are damaged ({error}). Get the file again.") from error
    limits.require_within(
        "the unpacked size in bytes", len(content), limits.UNPACKED_BYTES, "Cut it down."
    )
    return content


def decodings(content: bytes, encoding: str | None = None) -> Iterator[str]:
    """The texts that `content` may hold, the likeliest first. There is one, unless it is legacy.

    Code pages agree on digits, so the caller can take the first in which its names appear.
    """
    head = content[:_SNIFFED_BYTES]
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) // 8:
        marked = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    certain = marked or encoding
    for name in [certain] if certain else ["utf-8", *_CODE_PAGES]:
        try:
            text = content.decode(name)
        except (UnicodeError, LookupError) as error:
            if certain:
                raise InputError(
                    f"it is not text in {name} ({error}). Save it as UTF-8."
                ) from error
            continue
        yield text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
        if name == "utf-8":
            return


def legacy_encoding(content: bytes) -> str | None:
    """The likeliest code page of a text in which no names can be looked for. `None` for Unicode."""
    if b"\0" in content or _decoded(content, "utf-8") is not None:
        return None
    if any(content.startswith(mark) for mark, _ in _MARKS):
        return None
    for name, (_, letters) in EAST_ASIAN.items():
        text = _decoded(content, name) or ""
        foreign = re.sub("[\0-\x7f]", "", text)
        # An accented letter and its neighbour may pass for one such character, but not for a word.
        in_words = "".join(re.findall(f"{letters}{{2,}}", text))
        if 2 * len(in_words) > len(foreign) and _are_common(in_words, name):
            return name
    return next(name for name in _CODE_PAGES if _decoded(content, name) is not None)


def _are_common(characters: str, encoding: str) -> bool:
    """Whether most are among the everyday ones, which each code page lists first."""
    first, last, least_second = _COMMON[encoding]
    pairs = [character.encode(encoding) for character in characters]
    common = sum(first <= pair[0] <= last and pair[-1] >= least_second for pair in pairs)
    return common >= _MOSTLY * len(pairs)


def encoding_name(encoding: str) -> str:
    """An `encoding` as its users know it."""
    if encoding in EAST_ASIAN:
        return f"code page {encoding.removeprefix('cp')} ({EAST_ASIAN[encoding][0]})"
    return encoding.replace("cp125", "Windows-125")


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None
