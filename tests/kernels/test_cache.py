import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from skregime import _kernels
from skregime._kernels import vector
from skregime._kernels.compiler import cache, jit


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / ("0" * 32)
    monkeypatch.setattr(jit, "_CACHE_FOLDER", folder)
    return folder


def is_compiled_again():
    """Run a kernel as a new process would, and check its result."""
    fresh = jit.reduction(vector.fast_sum.py_func)
    assert fresh(np.arange(5.0)) == 10
    return not fresh.stats.cache_hits


def test_a_kernel_is_compiled_once(folder):
    assert [is_compiled_again() for _ in range(2)] == [True, False]


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-100], flip_a_bit]
)
def test_a_damaged_file_is_replaced(folder, damage):
    is_compiled_again()
    [file] = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_compiled_again() for _ in range(2)] == [True, False]


def test_a_full_disk_leaves_no_half_written_file(folder, monkeypatch):
    def fill_the_disk(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert is_compiled_again()
    assert list(folder.iterdir()) == []


def test_a_file_in_place_of_the_folder_costs_only_time(folder):
    folder.touch()
    assert [is_compiled_again() for _ in range(2)] == [True, True]


def test_a_warm_cache_is_used_read_only(folder, monkeypatch):
    def refuse(*args, **kwargs):  # permissions alone would not stop root
        raise OSError(errno.EROFS, "Read-only file system")

    is_compiled_again()
    for name in "utime", "mkdir", "replace":
        monkeypatch.setattr(os, name, refuse)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert not is_compiled_again()


def test_a_change_in_numbas_private_names_costs_only_time(folder, monkeypatch):
    is_compiled_again()
    monkeypatch.delattr(cache.CompileResult, "_rebuild")
    monkeypatch.delattr(cache.CompileResult, "_reduce")
    assert is_compiled_again()


def test_only_the_folders_used_last_are_kept(folder):
    older = [folder.with_name(f"{age:032x}") for age in range(1, 10)]
    for age, other in enumerate([*older, folder.with_name("notes")]):
        other.mkdir()
        os.utime(other, (10**9 - age,) * 2)
    is_compiled_again()
    kept = {folder, *older[: cache.KEPT_FOLDERS - 1], folder.with_name("notes")}
    assert set(folder.parent.iterdir()) == kept


def test_loading_counts_as_use(folder):
    is_compiled_again()
    os.utime(folder, (0, 0))
    is_compiled_again()
    assert folder.stat().st_mtime > 0


@pytest.mark.skipif(sys.platform != "linux", reason="sets the Linux cache folder")
def test_numba_cache_dir_wins_over_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert cache.find_folder().parent == tmp_path / "user" / "skregime-kernels"
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert cache.find_folder().parent == tmp_path / "chosen" / "skregime-kernels"


def test_another_compiler_has_another_folder(monkeypatch):
    before = cache.find_folder()
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert cache.find_folder() != before


@pytest.fixture
def package(tmp_path):
    """A copy of the kernels alone, which a new process imports without scikit-learn."""
    package = tmp_path / "install" / "skregime"
    shutil.copytree(
        Path(_kernels.__file__).parent,
        package / "_kernels",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "__init__.py").touch()
    return package


@pytest.mark.parametrize("name", ["vector.py", "chain/scaled.py", "compiler/jit.py"])
def test_an_edit_in_any_folder_changes_the_key(package, name, monkeypatch):
    original = cache.find_folder()
    monkeypatch.setattr(cache.resources, "files", lambda _: package / "_kernels")
    assert cache.find_folder() == original
    with (package / "_kernels" / name).open("a") as source:
        source.write("\n")
    assert cache.find_folder() != original


# The kernel computes 5 - log(1) twice, with a logarithm from another file.
ADD_UP = """
import sys
import numpy as np
from skregime._kernels.emissions.student import fill_log_density as kernel
for kind in sys.argv[1:]:
    table, constants = np.zeros((1, 2)), np.full(1, 5.0)
    constants.flags.writeable = kind == "writable"  # which changes the signature
    kernel(table, np.ones((1, 2)), np.ones(1), constants, table)
    print(table.sum(), len(kernel.stats.cache_hits))
"""


def start(package, *kinds):
    cache_root = package.parents[1] / "cache"
    return subprocess.Popen(
        [sys.executable, "-B", "-c", ADD_UP, *kinds],
        cwd=package.parent,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache_root)},
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Return the total for each kind, each followed by the cache hits so far."""
    return tuple(map(float, process.communicate()[0].split()))


def test_an_upgrade_of_one_file_reaches_the_kernels_that_call_it(package):
    installed = set(package.rglob("*"))
    assert finish(start(package, "writable")) == (10, 0)
    source = package / "_kernels" / "vector.py"
    source.write_text(source.read_text().replace("+ s * series", "- 0.5"))
    assert finish(start(package, "writable")) == (11, 0)
    # A file left in the package would outlive it, and hide an editable install.
    assert set(package.rglob("*")) == installed


def test_first_runs_at_once_leave_each_signature_its_own_kernel(package):
    kinds = "writable", "read-only", "writable"
    first = [start(package, kind) for kind in kinds]
    assert [finish(process)[0] for process in first] == [10] * 3
    assert finish(start(package, *kinds[:2])) == (10, 1, 10, 2)
