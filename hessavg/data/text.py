"""Text files as people keep them: compressed or not, in UTF-8 or UTF-16, with any line ends."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path

from hessavg.errors import InputError

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"BZh": bz2.decompress,
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


def read_lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if raw.startswith(magic):
                raw = decompress(raw)
    except (EOFError, ValueError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Fetch it again.") from error
    # Numbers are ASCII in every code page; a stray byte can only matter outside a comment,
    # where the parser names its line.
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith(codecs.BOM_UTF16_LE) or raw[1:2] == b"\0":
        return "utf-16-le"
    if raw.startswith((codecs.BOM_UTF16_BE, b"\0")):
        return "utf-16-be"
    return "utf-8"
