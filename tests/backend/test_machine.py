"""What the code may not assume of threads, containers, XLA and files."""

import subprocess
import sys

import h5netcdf
import jax.numpy as jnp
import numpy as np
import pytest

import ppl_em as em
from ppl_em.backend import cgroups, compiling, memory, runtime
from ppl_em.backend.files import replacing
from ppl_em.results import archive

AFTER_THE_MAIN_THREAD = """
import threading
from ppl_em.backend import runtime

def work():
    threading.main_thread().join()
    runtime.concurrently(lambda: None, lambda: print("started"))
    print(runtime.on_all_cores(abs, [-1, -2, -3]))

threading.Thread(target=work).start()
"""


def test_work_goes_on_after_the_main_thread_has_ended():
    done = subprocess.run([sys.executable, "-c", AFTER_THE_MAIN_THREAD], capture_output=True, text=True, check=True)
    assert done.stdout == "started\n[1, 2, 3]\n"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/job",
            {
                "cpu.max": "max 100000",
                "pod/cpu.max": "50000 100000",
                "pod/memory.max": "4096",
                "pod/job/memory.max": "max",
            },
        ),
        (
            "4:memory:/pod/job\n3:cpu,cpuacct:/pod/job",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/pod/job/cpu.cfs_quota_us": "50000",
                "cpu/pod/job/cpu.cfs_period_us": "100000",
                "memory/pod/job/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_a_limit_at_any_level_of_the_cgroup_tree_counts(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(runtime, "_quotas", runtime._quotas.__wrapped__)
    assert (cgroups.cpu_quotas(), cgroups.memory_limits()) == ([0.5], [4096])
    assert (runtime.num_cores(), memory.available()) == (1, 0)


def test_an_option_that_xla_does_not_know_is_left_out():
    assert compiling.jit_hot(jnp.square, xla_no_such_option=1, xla_nor_this=True)(3.0) == 9


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    (path := tmp_path / "fit.nc").write_text("old")
    path.chmod(mode)
    with replacing(path) as temporary:
        assert temporary.stat().st_mode & 0o077 == 0
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_a_small_file_that_declares_huge_arrays_is_not_read(tmp_path):
    archive.write(path := tmp_path / "fit.nc", {"values": np.zeros(3)}, {})
    with h5netcdf.File(path, "r+") as file:
        file["ppl_em"].dimensions["huge"] = 10**13
        file["ppl_em"].create_variable("array_1", ("huge",), float, chunks=(1000,))
    with pytest.raises(em.FitError, match=r"fit.nc.*GB"):
        em.load(path, print)
