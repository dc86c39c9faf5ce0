"""What the code may not assume of threads, containers, XLA and files."""

import subprocess
import sys

import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppl_em as em
from ppl_em.backend import cgroups, compiling, memory, runtime
from ppl_em.backend.files import replacing
from ppl_em.saving import archive

AFTER_THE_MAIN_THREAD = """
import threading
from ppl_em.backend import runtime

def work():
    threading.main_thread().join()
    runtime.concurrently(lambda: None, lambda: print("started"))
    print(runtime.on_all_cores(abs, [-1, -2, -3]))

threading.Thread(target=work).start()
"""


def contain(folder, monkeypatch, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_ROOT", folder)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", folder / "membership")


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
    contain(tmp_path, monkeypatch, files | {"membership": membership})
    monkeypatch.setattr(runtime, "_quotas", runtime._quotas.__wrapped__)
    assert (cgroups.cpu_quotas(), cgroups.memory_left(own_usage=96)) == ([0.5], [4000])
    assert (runtime.num_cores(), memory.available()) == (1, 0)


@pytest.mark.parametrize(
    "files",
    [
        {
            "membership": "0::/pod/job",
            "pod/memory.max": "9000",
            "pod/memory.current": "8000",
            "pod/memory.stat": "file 900\nshmem 600\nactive_file 100\ninactive_file 200",
            "pod/job/memory.max": "5000",
            "pod/job/memory.current": "1000",
        },
        {
            "membership": "4:memory:/pod/job",
            "memory/pod/memory.limit_in_bytes": "9000",
            "memory/pod/memory.usage_in_bytes": "8000",
            "memory/pod/memory.stat": "inactive_file 7\ntotal_active_file 100\ntotal_inactive_file 200",
        },
    ],
)
def test_other_processes_use_up_a_container_but_its_cache_does_not(tmp_path, monkeypatch, files):
    contain(tmp_path, monkeypatch, files)
    assert memory.available() == 1300


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_key_of_any_generator_gives_the_same_numbers_typed_or_raw(generator):
    key = jax.random.key(7, impl=generator)
    words = jax.random.key_data(key)
    expected = np.random.default_rng(np.asarray(words)).random()
    assert [runtime.generator(each).random() for each in (key, words, np.asarray(words))] == [expected] * 3
    for wrong in jax.random.split(key), np.asarray(words, float):
        with pytest.raises(TypeError, match="one JAX random key"):
            runtime.generator(wrong)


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
