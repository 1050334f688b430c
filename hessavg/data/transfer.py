"""Downloads one file. After a break it goes on where it was, also in a later command."""

import hashlib
import time
from http import HTTPStatus
from pathlib import Path

from hessavg import console

_ATTEMPTS = 3  # in a row that bring nothing new
_PAUSE_SECONDS = 1.0
_TIMEOUT_SECONDS = (5, 30)  # to connect, and between two pieces
_PIECE_BYTES = 2**14  # what a break may lose


class ChecksumError(Exception):
    """The file is not the one that was asked for."""


def has_checksum(path: Path, checksum: str) -> bool:
    """`checksum` is of the form `sha256:<digits>`."""
    algorithm, _, expected = checksum.partition(":")
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest() == expected


def download(url: str, path: Path, checksum: str) -> None:
    """Until it is whole and verified, the file lies beside `path`, with the ending `.part`."""
    import requests

    part = path.with_name(f"{path.name}.part")
    furthest, failures = _size(part), 0
    while True:
        try:
            _continue(url, part)
            if has_checksum(part, checksum):
                part.replace(path)
                return
            part.unlink()
            raise ChecksumError
        except (requests.RequestException, ChecksumError):
            failures = 1 if _size(part) > furthest else failures + 1
            furthest = max(furthest, _size(part))
            if failures == _ATTEMPTS:
                raise
            time.sleep(_PAUSE_SECONDS * failures)


def _continue(url: str, part: Path) -> None:
    import requests

    done = _size(part)
    # A range counts the bytes as they are sent, so they must not be compressed on the way.
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={done}-"} if done else {})
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        if done and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left to send
        response.raise_for_status()
        if response.status_code != HTTPStatus.PARTIAL_CONTENT:  # the server starts from zero
            done = 0
        length = response.headers.get("Content-Length", "")
        total = done + int(length) if length.isdecimal() else None
        with part.open("ab" if done else "wb") as file, console.progress_bar() as bar:
            line = bar.add_task(f"Downloading {part.stem}", total=total, completed=done)
            for piece in response.iter_content(_PIECE_BYTES):
                file.write(piece)
                bar.advance(line, len(piece))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
