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

_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive (or an Excel or .npz file). Unpack it, and name the text file",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it, and name the text file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with unzstd",
    b"\x93NUMPY": "a NumPy array. Write it as text with sklearn.datasets.dump_svmlight_file",
    b"PAR1": "a Parquet file. Write it as text with sklearn.datasets.dump_svmlight_file",
    b"\x89HDF": "an HDF5 file. Write it as text with sklearn.datasets.dump_svmlight_file",
    b"\x80\x04": "a pickle, which is never read. Use sklearn.datasets.dump_svmlight_file",
    b"\x80\x05": "a pickle, which is never read. Use sklearn.datasets.dump_svmlight_file",
    b"<!DOCTYPE": "a web page. Download the raw file instead",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}


def read_lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if raw.startswith(magic):
                raw = decompress(raw)
    except (EOFError, ValueError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Fetch it again.") from error
    _refuse_other_kinds(path, raw)
    # Numbers are ASCII in every code page; a stray byte can only matter outside a comment,
    # where the parser names its line.
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _refuse_other_kinds(path: Path, raw: bytes) -> None:
    if raw[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive. Unpack it, and name the text file.")
    for magic, kind in _OTHER_KINDS.items():
        if raw.startswith(magic):
            raise InputError(f"{path} is {kind}.")


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith(codecs.BOM_UTF16_LE) or raw[1:2] == b"\0":
        return "utf-16-le"
    if raw.startswith((codecs.BOM_UTF16_BE, b"\0")):
        return "utf-16-be"
    return "utf-8"
