"""Arrays that took long to read, kept in the cache for the next process."""

import contextlib
import hashlib
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from hessavg.files import replacing
from hessavg.locks import BusyError, locked

FORMAT = 1
# A smaller file is parsed as quickly as it is loaded, and a larger one would fill the cache.
_KEPT_BYTES = range(100_000, 250_000_000)
_QUIET_SECONDS = 60.0  # workers that start together always wait for one of them

Arrays = dict[str, np.ndarray]


def is_kept(path: Path) -> bool:
    return path.stat().st_size in _KEPT_BYTES


def _place_of(source: Path | str, cache: Path | None) -> Path | None:
    """Where the arrays of a file, or of a named data set, are kept. A file goes by its content."""
    if cache is None or (isinstance(source, Path) and not is_kept(source)):
        return None
    if isinstance(source, Path):
        with source.open("rb") as file:
            source = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return cache / "parsed" / f"v{FORMAT}-{source}.npz"


def recall(
    parsers: Mapping[Path | str, Callable[[], Arrays]], cache: Path | None
) -> dict[Path | str, Arrays]:
    """The arrays of each source. Processes that start together share the parsing among them."""
    places = {source: _place_of(source, cache) for source in parsers}
    found: dict[Path | str, Arrays] = {}
    for waits in (False, True):
        for source, place in places.items():
            if source not in found:
                with contextlib.suppress(BusyError):
                    found[source] = _load(place) or _parse_once(parsers[source], place, waits)
    return found


def _parse_once(parse: Callable[[], Arrays], place: Path | None, waits: bool) -> Arrays:
    if place is None:
        return parse()
    with contextlib.ExitStack() as stack:
        # A cache that cannot be written only costs time.
        with contextlib.suppress(OSError):
            lock = place.with_suffix(".lock")
            stack.enter_context(locked(lock, "the parsed data", waits, _QUIET_SECONDS))
        if arrays := _load(place):
            return arrays
        arrays = parse()
        with contextlib.suppress(OSError), replacing(place) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        return arrays


def _load(place: Path | None) -> Arrays | None:
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
        if place is not None:
            with place.open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
    return None
