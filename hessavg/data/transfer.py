"""Downloads one file. After a break it goes on where it was, also in a later command."""

import contextlib
import gzip
import hashlib
import itertools
import re
import shutil
import time
import zlib
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING

from hessavg import console

if TYPE_CHECKING:
    import requests

_ATTEMPTS = 3  # in a row that bring nothing new
_MOST_ATTEMPTS = 1000
_PAUSE_SECONDS, _LONGEST_PAUSE = 1.0, 120.0
_TIMEOUTS = (5, 30)  # seconds to connect, and between two pieces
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

    transfer, failures = _Transfer(url, path.with_name(f"{path.name}.part"), checksum), 0
    wrong = 0  # whole files with another checksum
    for attempt in itertools.count(1):
        try:
            transfer.complete().replace(path)
            return
        except (requests.RequestException, ChecksumError) as error:
            failures = 1 if transfer.has_gained else failures + 1
            wrong += isinstance(error, ChecksumError)
            pause = max(_PAUSE_SECONDS * failures, _asked_pause(error))
            if (
                _ATTEMPTS in (failures, wrong)
                or attempt == _MOST_ATTEMPTS
                or pause > _LONGEST_PAUSE
            ):
                raise
            time.sleep(pause)


class _Transfer:
    """`has_gained` says whether the latest attempt has brought bytes that the next can build on."""

    def __init__(self, url: str, part: Path, checksum: str) -> None:
        self.has_gained = False
        self._url, self._part, self._checksum = url, part, checksum

    def complete(self) -> Path:
        import requests

        self.has_gained, done = False, _size(self._part)
        # A range counts the bytes as they are sent, so they should not be compressed on the way.
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={done}-"} if done else {})
        with requests.get(self._url, headers=headers, stream=True, timeout=_TIMEOUTS) as response:
            is_at_end = done and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            is_whole = bool(is_at_end) or self._receive(response, done)
        if has_checksum(self._part, self._checksum) or self._unpacks():
            return self._part
        is_repeat = response.status_code == HTTPStatus.OK and _size(self._part) == done
        if not (is_whole or is_repeat):  # the next attempt asks for the rest
            raise requests.ConnectionError("The body may have ended early.")
        self._part.unlink()
        self.has_gained = False
        raise ChecksumError

    def _receive(self, response: "requests.Response", done: int) -> bool:
        """Appends the body as it is sent. Returns whether the server's lengths show it whole."""
        import requests
        import urllib3

        response.raise_for_status()
        start, total = _span(response, done)
        if start > done:
            raise requests.ConnectionError("The server has sent another range.")
        with self._part.open("ab") as file, console.progress_bar() as bar:
            file.truncate(start)
            line = bar.add_task(f"Downloading {self._part.stem}", total=total, completed=start)
            try:
                for piece in response.raw.stream(_PIECE_BYTES, decode_content=False):
                    bar.advance(line, file.write(piece))
            except urllib3.exceptions.HTTPError as error:
                raise requests.ConnectionError(error) from error
            finally:
                file.flush()
                self.has_gained = _size(self._part) > done
        if total is not None and _size(self._part) < total:
            raise requests.ConnectionError("The body has ended early.")
        return total is not None

    def _unpacks(self) -> bool:
        """To the right file. `Content-Encoding: gzip` may mean this, or only that it is a .gz."""
        unpacked = self._part.with_name(f"{self._part.name}.unpacked")
        try:
            with gzip.open(self._part) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
            return has_checksum(unpacked, self._checksum) and bool(unpacked.replace(self._part))
        except (gzip.BadGzipFile, EOFError, zlib.error):
            return False
        finally:
            unpacked.unlink(missing_ok=True)


def _span(response: "requests.Response", done: int) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's length if the server tells it."""
    if stated := re.match(r"bytes (\d+)-\d+/(\d+)?", response.headers.get("Content-Range", "")):
        return int(stated[1]), int(stated[2]) if stated[2] else None
    start = done if response.status_code == HTTPStatus.PARTIAL_CONTENT else 0
    length = response.headers.get("Content-Length", "")
    return start, start + int(length) if length.isdecimal() else None


def _asked_pause(error: Exception) -> float:
    """The seconds of `Retry-After`, which may also be a date."""
    import urllib3

    response = getattr(error, "response", None)
    with contextlib.suppress(urllib3.exceptions.InvalidHeader):
        if response is not None and (asked := response.headers.get("Retry-After")):
            return urllib3.Retry().parse_retry_after(asked)
    return 0


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
