"""What only a new process can show."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import skregime


def run(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options)


def test_import_loads_neither_sktime_nor_matplotlib():
    code = "import sys, skregime; print({'sktime', 'matplotlib'} & set(sys.modules))"
    assert run(code).strip() == "set()"


def test_an_install_with_no_writable_cache_works(tmp_path):
    package = tmp_path / "skregime"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skregime.__file__).parent, package, ignore=ignore)
    # A file in place of each cache folder stops even root.
    blocker = package / "_kernels" / "__pycache__"
    blocker.touch()
    caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    code = (
        "import skregime\n"
        "model = skregime.MixtureAR.from_parameters("
        "intercept=[0, 5], covariance=1, weights=[0.5, 0.5])\n"
        "print(skregime.__file__, model.predict([0, 5]))"
    )
    output = run(code, cwd=tmp_path, env=os.environ | caches)
    assert output.strip() == f"{package / '__init__.py'} [0 1]"
