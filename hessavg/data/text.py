"""Text files as people keep them: compressed or not, in UTF-8 or UTF-16, with any line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import shlex
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from hessavg import limits
from hessavg.errors import InputError

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"BZh": bz2.open,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)

_SAVE = "Save its table as CSV or Parquet"
_OTHER_KINDS = {
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it, and name the text file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with unzstd",
    b"\x93NUMPY": "a NumPy array. Save rows and targets with np.savez(path, x=..., y=...)",
    b"\xd0\xcf\x11\xe0": f"an Excel file. {_SAVE}",
    b"\x89HDF": f"an HDF5 file. {_SAVE}",
    b"ARROW1": f"an Arrow file. {_SAVE}",
    b"SQLite format": f"a database. {_SAVE}",
    **{bytes([0x80, n]): f"a pickle, which is never read. {_SAVE}" for n in range(2, 6)},
    b'{"': f"JSON. {_SAVE}",
    b"[{": f"JSON. {_SAVE}",
    b"<!DOCTYPE": "a web page. Download the raw file instead",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}


def read_lines(path: Path) -> list[str]:
    # Numbers are ASCII in every code page; a stray byte can only matter outside a comment,
    # where the parser names its line.
    with opened(path, errors="replace") as file:
        return file.read().replace("\ufeff", "").rstrip("\x1a").split("\n")


@contextlib.contextmanager
def opened(path: Path, code_page: str | None = None, errors: str = "strict") -> Iterator[IO[str]]:
    """The text, with each line end as a newline. `code_page` takes the place of UTF-8."""
    with path.open("rb") as raw:
        try:
            with _unpacked(path, raw) as file:
                head = file.read(512)
                file.seek(0)
                _refuse_other_kinds(path, head)
                encoding = _wide_encoding(head) or code_page or "utf-8-sig"
                yield io.TextIOWrapper(file, encoding, "replace" if code_page else errors)
        except _DAMAGE as error:
            raise InputError(f"{path} is cut off or damaged ({error}). Fetch it again.") from error


def short_lines(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(limits.LINE_CHARACTERS + 1):
        if len(line) > limits.LINE_CHARACTERS:
            raise InputError(
                f"{path} has a line of more than {limits.LINE_CHARACTERS:,} characters, the limit. "
                "Save it with one row on each line."
            )
        yield line


def count_lines(path: Path) -> int:
    """Of a file that is not compressed, at the speed of the disk; of others 0."""
    with path.open("rb") as file:
        if file.peek(8).startswith((*_DECOMPRESSORS, b"PK")):
            return 0
        return sum(block.count(b"\n") for block in iter(lambda: file.read(2**22), b""))


def as_table(path: Path, what: str, has_target: bool = False) -> InputError:
    """For a file that only `problem=table` reads."""
    target = "" if has_target else " problem.target=<the column to predict>"
    dataset = shlex.quote(f"problem.dataset={path}")
    return InputError(f"{path} {what}. Read it with: problem=table {dataset}{target}")


def _unpacked(path: Path, raw: io.BufferedReader) -> IO[bytes]:
    magic = raw.peek(8)
    if not magic.startswith(b"PK\x03\x04"):
        return next((open_(raw) for m, open_ in _DECOMPRESSORS.items() if magic.startswith(m)), raw)
    names = zipfile.ZipFile(raw).namelist() if zipfile.is_zipfile(raw) else []
    files = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
    if any(name.endswith(".npy") for name in files):
        raise as_table(path, "holds NumPy arrays", has_target=True)
    if "[Content_Types].xml" in files or "content.xml" in files:
        raise InputError(f"{path} is a spreadsheet. {_SAVE}.")
    if len(files) != 1:
        raise InputError(f"{path} is a zip archive. Unpack it, and name the text file.")
    return zipfile.ZipFile(raw).open(files[0])


def _refuse_other_kinds(path: Path, head: bytes) -> None:
    if head[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive. Unpack it, and name the text file.")
    if head.startswith(b"PAR1"):
        raise as_table(path, "is a Parquet file")
    for magic, kind in _OTHER_KINDS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}.")


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-16-le" if head[1:2] == b"\0" else "utf-16-be" if head[:1] == b"\0" else None
