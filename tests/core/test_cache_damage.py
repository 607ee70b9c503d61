"""Nothing that happens to the cache costs more than compiling again."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from ctypes import CFUNCTYPE, c_int64
from pathlib import Path

import pytest

from aggdesign.core import compiled, disk_cache
from aggdesign.engine.compiler.machine_code import MachineCode


def twice(x):
    return 2 * x


def run_kernel():
    """Like a new process, for two signatures. Gives how many of them came from disk."""
    kernel = compiled.kernel(twice)
    assert [kernel(21), kernel(1.25)] == [42, 2.5]
    return len(kernel.stats.cache_hits)


def run_models():
    for number in (7, 8):
        code = MachineCode(f"define i64 @f() {{ ret i64 {number} }}")
        assert CFUNCTYPE(c_int64)(code.address("f"))() == number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    folder = tmp_path / "cache"
    monkeypatch.setenv("AGGDESIGN_CACHE", str(folder))
    monkeypatch.setattr(compiled, "_kernel_folder", lambda: str(folder / "kernels" / "source"))
    return folder


def contents(cache):
    return {path: path.read_bytes() for path in sorted(cache.rglob("*")) if path.is_file()}


def flipped(content):
    middle = len(content) // 3
    inverted = bytes(byte ^ 0xFF for byte in content[middle : middle + 8])
    return content[:middle] + inverted + content[middle + 8 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path, sound, other: path.write_bytes(b""),
        lambda path, sound, other: path.write_bytes(sound[:100]),
        lambda path, sound, other: path.write_bytes(flipped(sound)),
        lambda path, sound, other: path.write_bytes(other),
        lambda path, sound, other: path.unlink() or path.mkdir(),
    ],
    ids=["empty", "cut short", "flipped bytes", "another entry", "a folder"],
)
def test_damaged_entries_heal(cache, damage):
    run_models()
    assert run_kernel() == 0
    sound = contents(cache)
    assert len(sound) == 4
    paths = list(sound)
    for path, other in zip(paths, [paths[1], paths[0], paths[3], paths[2]], strict=True):
        damage(path, sound[path], sound[other])
    run_models()
    assert [run_kernel(), run_kernel()] == [0, 2]
    assert all(disk_cache.read_entry(path) for path in paths)


@pytest.mark.parametrize("blocked", ["", "kernels", "models"])
def test_a_folder_that_cannot_be_made_is_named_once(cache, capsys, blocked):
    (cache / blocked).parent.mkdir(exist_ok=True)
    (cache / blocked).write_text("not a folder")
    run_models()
    run_kernel()
    assert capsys.readouterr().err.count(f"cannot be kept in {cache}") == 1
    assert (cache / blocked).read_text() == "not a folder"


def test_a_full_disk_leaves_nothing_behind(cache, capsys, monkeypatch):
    write = Path.write_bytes

    def fill_up(path, content):
        write(path, content[:50])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    run_models()
    assert run_kernel() == 0
    assert contents(cache) == {}
    assert os.strerror(errno.ENOSPC) in capsys.readouterr().err


@pytest.mark.parametrize("refused", ["read_bytes", "replace"])
def test_a_file_that_another_process_holds_as_on_windows(cache, capsys, monkeypatch, refused):
    run_kernel()
    entry = next(iter(contents(cache)))

    def in_use(*arguments):
        raise PermissionError(errno.EACCES, "in use by another process")

    monkeypatch.setattr(Path, refused, in_use)
    disk_cache.write_entry(entry, b"" if refused == "replace" else b"unread")
    assert run_kernel() == (2 if refused == "replace" else 0)
    assert "cannot be kept" not in capsys.readouterr().err


def test_readers_never_see_half_of_what_writers_store(cache):
    entry = cache / "entry"
    versions = [bytes([number]) * 200_000 for number in range(4)]

    def write_and_read(content):
        disk_cache.write_entry(entry, content)
        return disk_cache.read_entry(entry)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, versions * 25)) <= set(versions)
    assert list(contents(cache)) == [entry]
