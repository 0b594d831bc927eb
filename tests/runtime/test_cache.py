"""The compilation cache stays within its bound, and mends itself."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax._src import compilation_cache, compiler

from jaxepi.runtime.cache import CompilationCache, cache_folder, use_cache

PROGRAM = bytes(1000)
DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "one bit": lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
}


def key(number):
    return f"jit_f-{number:064x}"


def size(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


@pytest.fixture
def folder_in_use(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXEPI_CACHE", str(tmp_path))
        use_cache()
        yield tmp_path
    use_cache()


def compile_and_run():
    """A new function each time, so that JAX has not kept it in memory."""
    return jax.jit(lambda x: 3 * x + 1)(np.float64(2))


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_jax_replaces_a_damaged_entry_and_then_uses_it(folder_in_use, damage):
    compile_and_run()
    (entry,) = folder_in_use.iterdir()
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    assert compile_and_run() == 7
    assert entry.read_bytes() != damaged
    mended = entry.stat().st_ino
    assert compile_and_run() == 7
    assert entry.stat().st_ino == mended


def test_the_store_of_jax_can_read_an_entry(tmp_path):
    CompilationCache(tmp_path, 10_000).put(key(0), compilation_cache.compress_executable(PROGRAM))
    (entry,) = tmp_path.iterdir()
    assert compilation_cache.decompress_executable(entry.read_bytes()) == PROGRAM


def test_the_least_recently_used_entry_goes_first(tmp_path):
    cache = CompilationCache(tmp_path, 3500)
    for number in range(3):
        cache.put(key(number), PROGRAM)
        os.utime(tmp_path / f"{key(number)}-cache", (number, number))
    cache.get(key(0))
    cache.put(key(3), PROGRAM)
    assert [cache.get(key(number)) for number in range(4)] == [PROGRAM, None, PROGRAM, PROGRAM]


def test_the_bound_holds_after_every_write(tmp_path):
    cache = CompilationCache(tmp_path, 50_000)
    for number, length in enumerate([700] * 100 + [30_000, 60_000, 700]):
        cache.put(key(number), bytes(length))
        assert size(tmp_path) <= 50_000
    assert size(tmp_path) > 45_000


def test_leftovers_are_removed_and_other_files_are_not(tmp_path):
    for name in (f"{key(1)}-cache", f"{key(2)}-{'0' * 32}.partial", "my-cache"):
        (tmp_path / name).write_bytes(bytes(5000))
    CompilationCache(tmp_path, 2000).put(key(0), PROGRAM)
    assert {file.name for file in tmp_path.iterdir()} == {f"{key(0)}-cache", "my-cache"}


def test_stores_that_share_a_folder_read_only_whole_entries(tmp_path):
    def work(first):
        cache = CompilationCache(tmp_path, 10_000)
        for step in range(first, first + 100):
            number = step % 20
            cache.put(key(number), bytes([number]) * 1000)
            entry = cache.get(key(number))
            assert entry in (None, bytes([number]) * 1000)
            read.append(entry)

    read = []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert any(read)
    assert not list(tmp_path.glob("*.partial"))
    # Each of the other stores may have been writing one entry at the last trim.
    assert len(list(tmp_path.iterdir())) <= 9 + 3


def test_a_folder_that_cannot_be_used_is_an_empty_cache(tmp_path):
    (tmp_path / "file").touch()
    cache = CompilationCache(tmp_path / "file", 10_000)
    cache.put(key(0), PROGRAM)
    assert cache.get(key(0)) is None


def test_the_cache_is_set_up_even_if_jax_has_moved_its_private_store(monkeypatch):
    private = sys.modules["jax._src.compilation_cache"]
    monkeypatch.delattr(private, "get_file_cache")
    use_cache()
    assert not hasattr(private, "get_file_cache")
    assert jax.config.jax_compilation_cache_dir == str(cache_folder())


def test_xla_keeps_nothing_of_its_own_in_the_folder(folder_in_use):
    options = compiler.get_compile_options(1, 1).executable_build_options.debug_options
    assert not options.xla_gpu_per_fusion_autotune_cache_dir
