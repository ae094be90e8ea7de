"""The cache of compiled kernels: stale, damaged, unwritable and shared."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import launch

from pda.kernels import compiled

INNER = (
    "from pda.kernels.compiled import subroutine\nSTEP = {}\n@subroutine\ndef scale(x):\n    return {} * x\n"
)
OUTER = """
from pda.kernels.compiled import kernel
from cached_inner import STEP, scale
@kernel
def apply(x):
    return scale(x) + STEP
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would; the part that it calls lies in another file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "cached_outer.py").write_text(OUTER)

    def start(step=1, factor=2):
        (tmp_path / "cached_inner.py").write_text(INNER.format(step, factor))
        monkeypatch.setattr(compiled, "_fingerprints", {})
        importlib.invalidate_caches()
        forget()
        return importlib.import_module("cached_outer").apply

    def forget():
        for name in ("cached_outer", "cached_inner"):
            sys.modules.pop(name, None)

    yield start
    forget()


def test_a_kernel_is_reused_until_what_it_calls_changes(start):
    assert start()(10) == 21
    again = start()
    assert again(10) == 21 and again.stats.cache_hits
    assert start(factor=3)(10) == 31
    assert start(step=5, factor=3)(10) == 35


def test_a_damaged_file_is_replaced(start, tmp_path):
    start()(10)
    (path,) = tmp_path.glob("__pycache__/*.nbc")
    path.write_bytes(path.read_bytes()[:-100])
    assert start()(10) == 21
    again = start()
    assert again(10) == 21 and again.stats.cache_hits


def test_an_unwritable_install_uses_the_users_folder_or_none(start, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops root too
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert start()(10) == 21
    assert list(tmp_path.glob("user/**/*.nbc"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    assert start()(10) == 21


def test_a_full_disk_only_loses_the_cache(start, tmp_path, monkeypatch):
    def full(path, _content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert start()(10) == 21
    assert not list(tmp_path.glob("__pycache__/*"))


@pytest.mark.slow
def test_processes_that_compile_different_variants_at_once(start, tmp_path):
    start()
    values = ["3", "0.5", "1j"]

    def compile_first(value):
        script = (
            f"from cached_outer import apply; print([apply(x) for x in ({value}, {', '.join(values)})][1:])"
        )
        return launch([sys.executable, "-c", script], cwd=tmp_path, env={"NUMBA_CACHE_DIR": ""}).stdout

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(compile_first, values)) == {"[7, 2.0, (1+2j)]\n"}
    again = start()
    assert np.array_equal([again(3), again(0.5), again(1j)], [7, 2, 1 + 2j])
    assert len(again.stats.cache_hits) == 3


@pytest.mark.slow
def test_the_kernels_on_a_processor_with_narrower_vectors():
    """With no optional instructions at all, which also takes the layout for 4 lanes."""
    folder = Path(__file__).parents[1] / "analysis"
    chosen = "every_form or every_geometry or bilinear or test_transform or non_finite"
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", folder, "-k", chosen]
    result = launch(command, env={"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, timeout=170)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("change", ["class", "method"])
def test_other_internals_of_numba_cost_only_the_cache(monkeypatch, change):
    from numba.core import caching

    if change == "class":
        monkeypatch.delattr(caching, "FunctionCache")
    else:
        monkeypatch.setattr(caching.FunctionCache, "_load_overload", lambda self: None)
    for remembered in (compiled._cache_class, compiled._do_without_cache):
        monkeypatch.setattr(compiled, remembered.__name__, remembered.__wrapped__)
    with pytest.warns(UserWarning, match="compiles its kernels anew"):
        assert compiled.kernel(lambda x: x + 1)(2) == 3
