import pytest

from hessavg import machine

MIG = """GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-a)
  MIG 3g.20gb     Device  0: (UUID: MIG-b)
  MIG 3g.20gb     Device  1: (UUID: MIG-c)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-d)"""


@pytest.mark.parametrize(
    ("line", "limited", "unlimited"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max", "slurm/job/step/memory.max"),
        ("4:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes", "memory/other"),
    ],
)
def test_a_control_group_above_the_process_limits_its_memory(
    tmp_path, monkeypatch, line, limited, unlimited
):
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert machine.memory_bytes() > 12345
    for name, text in ("cgroup", f"3:cpu:/\n{line}\n"), (limited, "12345\n"), (unlimited, "max\n"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.memory_bytes() == 12345


def test_each_part_of_a_divided_gpu_is_a_device(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{MIG}'")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert machine.listed_gpus() == ["MIG-b", "MIG-c", "GPU-d"]
