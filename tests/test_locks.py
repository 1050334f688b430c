import errno
import os
import subprocess
import sys
import threading

import pytest

from hessavg import locks

HOLDER = """
import errno, fcntl, os, pathlib, sys
from hessavg import locks
def refuse(*_):
    raise OSError(errno.ENOSYS, "no flock")
if sys.argv[2] == "False":
    fcntl.flock = refuse
    os.getpid = lambda: 1  # a process that exists, as a holder on another host might
locks._LEASE_SECONDS = 1.0
with locks.locked(pathlib.Path(sys.argv[1]), "it"):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_lock_holds_while_its_process_lives_and_no_longer(
    tmp_path, monkeypatch, capsys, has_flock
):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    def wait():
        with locks.locked(tmp_path / "lock", "the run"):
            acquired.set()

    if not has_flock:
        monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)
    acquired = threading.Event()
    command = [sys.executable, "-c", HOLDER, tmp_path / "lock", str(has_flock)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        threading.Thread(target=wait, daemon=True).start()
        assert not acquired.wait(3)
        holder.kill()
    assert acquired.wait(30)
    message = capsys.readouterr().err
    assert f"held by process {holder.pid if has_flock else 1} on " in message
    assert f"delete {tmp_path / 'lock'}" in message


@pytest.mark.parametrize("option", ["flock", "localflock"])
def test_a_lease_stands_in_where_flock_holds_on_one_node_only(tmp_path, monkeypatch, option):
    (tmp_path / "mounts").write_text(f"a / ext4 rw 0 0\nb {tmp_path} lustre rw,{option} 0 0\n")
    monkeypatch.setattr(locks, "_MOUNTS", tmp_path / "mounts")
    with locks.locked(tmp_path / "lock", "the run"):
        assert (tmp_path / "lock.lease").exists() == (option == "localflock")
