import importlib.util
import subprocess
import sys
import tarfile

import numpy as np
import pytest

from hessavg.data import cifar
from hessavg.data.downloads import Folders
from hessavg.errors import InputError
from tests.support import write_archive, write_cifar

ARCHIVE = "cifar-10-binary.tar.gz"


def load(folder, classes=10, source="auto"):
    return cifar.load(classes, source, Folders(folder, folder / "cache"))


def assert_holds(splits, images, labels):
    np.testing.assert_array_equal(splits[0]["image"], images)
    np.testing.assert_array_equal(splits[0]["label"], labels)
    assert splits[1]["image"].shape == (10, 32, 32, 3)


@pytest.mark.parametrize("classes", [10, 100])
def test_packed_and_unpacked_archives(tmp_path, classes):
    written = write_cifar(tmp_path, classes)
    assert_holds(load(tmp_path, classes), *written)
    with tarfile.open(tmp_path / f"cifar-{classes}-binary.tar.gz") as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    assert_holds(load(tmp_path / "unpacked", classes), *written)


@pytest.mark.parametrize("kept", [0, 5000, -4])
def test_a_cut_off_archive_is_named_and_left_alone(tmp_path, kept):
    write_cifar(tmp_path, 10)
    content = (tmp_path / ARCHIVE).read_bytes()[:kept]
    (tmp_path / ARCHIVE).write_bytes(content)
    with pytest.raises(InputError, match="cut off"):
        load(tmp_path)
    assert (tmp_path / ARCHIVE).read_bytes() == content


def test_the_other_data_set_under_this_name(tmp_path):
    write_cifar(tmp_path, 100, name=ARCHIVE)
    with pytest.raises(InputError, match="holds CIFAR-100"):
        load(tmp_path)


@pytest.mark.parametrize("name", [ARCHIVE, "cifar-10-python.tar.gz"])
def test_the_pickled_version_gets_the_address_of_the_binary_one(tmp_path, name):
    write_archive(tmp_path / name, "cifar-10-batches-py", {"data_batch_1": b"never read"})
    with pytest.raises(InputError, match=f"python version.*https://.*/{ARCHIVE}"):
        load(tmp_path)


def test_tfds_without_tensorflow_names_the_extra(tmp_path, monkeypatch):
    write_cifar(tmp_path, 10)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"\[tfds\]"):
        load(tmp_path, source="tfds")


@pytest.mark.skipif(not importlib.util.find_spec("tensorflow"), reason="needs the extra tfds")
@pytest.mark.parametrize("classes", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_tfds_prepares_the_same_rows_and_reads_them_without_tensorflow(tmp_path, classes):
    written = write_cifar(tmp_path, classes)
    assert_holds(load(tmp_path, classes, "tfds"), *written)
    (prepared,) = (tmp_path / "cache" / "tfds").iterdir()
    script = f"""
import pathlib, sys
from hessavg.data import cifar, downloads
folder = pathlib.Path(sys.argv[1])
print(cifar.load({classes}, "auto", downloads.Folders(folder, folder))[0]["label"].tolist())
assert "tensorflow" not in sys.modules
"""
    output = subprocess.check_output([sys.executable, "-c", script, prepared], text=True)
    assert output.strip() == str(written[1].tolist())
