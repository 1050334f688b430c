"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hessavg.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a temporary file that takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def strict_json(content: Any, indent: int | None = None) -> str:
    """JSON with null for NaN and infinities."""
    separators = None if indent else (",", ":")
    return json.dumps(_finite(content), indent=indent, separators=separators, allow_nan=False)


def write_json(path: Path, content: Any) -> None:
    write_text(path, strict_json(content, indent=2) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. Delete it and repeat the command.") from error
    check_format(path, version, newest_format)
    return content


def user_path(name: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder. `Path.expanduser` would refuse a name such as `~backup.csv`."""
    return Path(os.path.expanduser(name))  # noqa: PTH111


def packaged_folder(name: str) -> Path:
    """A folder that the wheel has inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    is_checkout = (package / "conf.py").exists()
    return (package.parent if is_checkout else package) / name


def check_format(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path} has format {version}, from a newer hessavg. Upgrade to read it.")


def _finite(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _finite(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_finite(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
