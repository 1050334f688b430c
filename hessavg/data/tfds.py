"""CIFAR through TensorFlow Datasets. Only preparing a copy needs TensorFlow."""

import hashlib
import importlib.util
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hessavg.data.downloads import Folders
from hessavg.errors import InputError
from hessavg.locks import locked


def find(name: str, folders: Folders, elsewhere: bool) -> Path | None:
    """A prepared copy in the data folder; with `elsewhere`, also in TFDS's own."""
    roots = [folders.data] if folders.data else []
    if elsewhere:
        home = os.environ.get("TFDS_DATA_DIR", Path.home() / "tensorflow_datasets")
        roots.append(Path(home))
    return next(filter(None, (_prepared(root, name) for root in roots)), None)


def _prepared(root: Path, name: str) -> Path | None:
    # A TFRecord copy cannot be read without TensorFlow.
    shards = root.glob(f"{name}/[0-9]*/{name}-train.array_record-*")
    return max((shard.parent for shard in shards), default=None)


def read(folder: Path) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The training and test split, in the order of the binary archive."""
    builder = _import_offline().builder_from_directory(folder)

    def split(name: str) -> dict[str, np.ndarray]:
        # TFDS shuffles; its ids, such as train_00042, give the rows their old places.
        rows = sorted(builder.as_data_source(split=name), key=lambda row: row["id"])
        return {
            "image": np.stack([row["image"] for row in rows]),
            "label": np.array([row["label"] for row in rows], np.int32),
        }

    return split("train"), split("test")


def prepare(name: str, binary: Path, inner_folder: str, folders: Folders) -> Path:
    """Prepares a copy in the cache from the binary archive, whose files lie in `inner_folder`."""
    if importlib.util.find_spec("tensorflow") is None:
        raise InputError(
            "Preparing CIFAR through TFDS needs TensorFlow: install the extra, pip install "
            "'.[tfds]', or use problem.source=binary."
        )
    root = folders.cache / "tfds" / f"{binary.name}-{_content_digest(binary)}"
    root.mkdir(parents=True, exist_ok=True)
    with locked(root / "lock", "the TFDS copy"):
        if _prepared(root, name) is None:
            # In a process of its own, which sees no GPU, TensorFlow cannot take one's memory.
            child = subprocess.run(
                [sys.executable, "-m", __name__, name, str(binary), inner_folder, str(root)],
                env=os.environ | {"CUDA_VISIBLE_DEVICES": "", "TF_CPP_MIN_LOG_LEVEL": "3"},
                capture_output=True,
                text=True,
            )
            if child.returncode:
                reason = child.stderr.strip().rpartition("\n")[2]
                raise InputError(f"TFDS could not prepare {name}: {reason}. Try source=binary.")
    folder = _prepared(root, name)
    assert folder is not None
    return folder


def _content_digest(binary: Path) -> str:
    """Of an archive, or of the binary files in a folder."""
    digest = hashlib.sha256()
    for path in sorted(binary.glob("*.bin")) if binary.is_dir() else [binary]:
        with path.open("rb") as file:
            digest.update(path.name.encode() + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def _import_offline() -> Any:
    import tensorflow_datasets

    # Otherwise TFDS asks Google Cloud Storage about each data set that it opens.
    tensorflow_datasets.core.utils.gcs_utils._is_gcs_disabled = True
    return tensorflow_datasets


def _prepare_here(name: str, binary: str, inner_folder: str, root: str) -> None:
    tfds = _import_offline()
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        if Path(binary).is_dir():
            Path(scratch, inner_folder).symlink_to(Path(binary).resolve())
        else:
            with tarfile.open(binary) as archive:
                archive.extractall(scratch, filter="data")
        # The builder gets the files that are already here, in place of its own download.
        tfds.download.DownloadManager.download_and_extract = lambda *_: Path(scratch)
        builder = tfds.builder(name, data_dir=root, file_format="array_record")
        builder.download_and_prepare(
            download_config=tfds.download.DownloadConfig(try_download_gcs=False)
        )


if __name__ == "__main__":
    _prepare_here(*sys.argv[1:])
