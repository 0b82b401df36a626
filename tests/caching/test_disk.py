"""Whatever happens to the folder costs a compile at most."""

import errno
import os
import stat
import sys

import jax
import pytest

import jaxcon as jc
from jaxcon.caching import disk
from tests.support import close, output_of, python

KEY = bytes(32)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="It has no owners' permissions.")


def solved(target=1.0):
    return jc.minimize(lambda x: (x - target) ** 2, 0.0).x


def flipped(contents):
    middle = len(contents) // 2
    return contents[:middle] + bytes([contents[middle] ^ 1]) + contents[middle + 1 :]


def test_damaged_entries_are_made_again(folder, process):
    solved()
    paths = sorted(folder.iterdir())
    whole = [path.read_bytes() for path in paths]
    halves, exchanged = [entry[: len(entry) // 2] for entry in whole], whole[1:] + whole[:1]
    for damaged in (halves, list(map(flipped, whole)), exchanged):
        for path, contents in zip(paths, damaged, strict=True):
            path.write_bytes(contents)
        process.restart()
        close(solved(), 1)
        assert process.compiled
    process.restart()
    close(solved(), 1)
    assert not process.compiled


def test_a_folder_that_cannot_be_made(folder, process):
    folder.write_text("a file")
    close(solved(), 1)
    assert "cannot be made" in disk.obstacle() and folder.read_text() == "a file"


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_more_keeps_what_it_has(code, folder, monkeypatch):
    disk.write(KEY, b"old")

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patched:
        patched.setattr(disk, "_checksum", refuse)  # It is the first thing that is written.
        disk.write(KEY, b"new")
    assert disk.read(KEY) == b"old" and len(list(folder.iterdir())) == 1


@posix_only
def test_it_is_private_and_what_others_can_write_is_not_read(folder, monkeypatch):
    disk.write(KEY, b"code")
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]
    for path, mode in [(folder, 0o770), (folder, 0o707), (entry, 0o660), (entry, 0o606)]:
        own = path.stat().st_mode
        path.chmod(mode)
        assert disk.read(KEY) is None
        path.chmod(own)
        assert disk.read(KEY) == b"code"
    monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    assert disk.read(KEY) is None and "others can write" in disk.obstacle()


def test_it_is_bounded_and_drops_only_its_own_least_used_entries(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2**20)
    disk.write(KEY, b"in use")
    (folder / "notes.txt").write_text("the user's")
    for number in range(1, 60):
        disk.write(key := bytes([number] * 32), bytes(2**16))
        os.utime(folder / f"{key.hex()}.jaxcon", (number, number))
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 2**20
    assert disk.read(KEY) == b"in use" and disk.read(bytes([59] * 32))
    assert disk.read(bytes([1] * 32)) is None and (folder / "notes.txt").exists()


def test_where_it_is(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCON_CACHE_DIR", "")
    assert disk.folder() is None
    monkeypatch.delenv("JAXCON_CACHE_DIR")
    monkeypatch.setattr(disk.platformdirs, "user_cache_path", lambda name, **_: tmp_path / name)
    assert disk.folder() == tmp_path / "jaxcon"
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "of_jax"))
    try:
        assert disk.folder() == tmp_path / "of_jax" / "jaxcon"
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


def test_processes_race_and_a_later_one_compiles_nothing():
    code = """
import sys, jax.numpy as jnp, jaxcon as jc
from jaxcon.native import machine
if sys.argv[2] == "later":
    machine.compile_text = None
with jc.backend("native"):
    print(round(float(jc.minimize(lambda x: (getattr(jnp, sys.argv[1])(x) - 8) ** 2, 1.5).x), 3))
"""
    racing = [python(code, name, "first") for name in ("square", "square", "exp2")]
    assert [output_of(process).strip() for process in racing] == ["2.828", "2.828", "3.0"]
    assert output_of(python(code, "square", "later")).strip() == "2.828"


def test_jaxs_own_cache_tells_sharded_batches_apart(tmp_path):
    code = """
import jax, numpy as np, jaxcon as jc
from jax.sharding import Mesh, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_remove_custom_partitioning_ptr_from_cache_key", True)
spread = NamedSharding(Mesh(jax.devices(), "b"), PartitionSpec("b"))
for factor in (1.0, 2.0):
    solve = lambda t: jc.minimize(lambda x: (x - factor * t) ** 2, 0.0, solver=jc.Newton()).x
    print(round(float(jax.jit(jax.vmap(solve))(jax.device_put(np.ones(4, "f4"), spread)).mean())))
"""
    found = output_of(python(code, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "of_jax")))
    assert found.split() == ["1", "2"]
