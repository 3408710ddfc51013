import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numba import typeof

from kwsfst.index.access import fill_checksums
from kwsfst.precompile.parallel import compile_if_free
from kwsfst.precompile.record import Call, described
from kwsfst.search.best import Best
from tests.conftest import ROOT

KERNEL = "from kwsfst.runtime.compiled import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"
# Root can write anywhere, so it becomes another user once the compiler is imported.
AS_A_USER = """
import os, filelock, kwsfst.runtime.compiled
if os.geteuid() == 0:
    os.setuid(65534)
from installed import twice
print(twice(21), sum(twice.stats.cache_hits.values()))
"""
UNREHEARSED = """
import importlib, pathlib, re, kwsfst
from kwsfst.runtime.kernel_cache import _names

kwsfst.compile_kernels(jobs=1)
package, kernels = pathlib.Path(kwsfst.__file__).parent, set()
for path in package.rglob("*.py"):
    for name in re.findall(r"^@(?:fast_)?kernel\\ndef (\\w+)", path.read_text(), re.M):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        kernels.add(getattr(importlib.import_module(module), name))
reached = [kernel for kernel in kernels if kernel.overloads]
for kernel in reached:
    called = (kernel.py_func.__globals__.get(name) for name in _names(kernel.py_func.__code__))
    reached += [callee for callee in called if hasattr(callee, "py_func") and callee not in reached]
print(*sorted(f"{kernel.__module__}.{kernel.__name__}" for kernel in kernels.difference(reached)))
"""


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_compiling_ahead_reaches_every_kernel():
    assert python(UNREHEARSED, cwd=ROOT) == ""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("named", [False, True])
def test_a_user_who_can_write_nowhere_loads_what_was_compiled(named):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "installed.py").write_text(KERNEL)
        environment = os.environ | {"PYTHONPATH": f"{name}:{ROOT}", "NUMBA_CACHE_LOCATOR_CLASSES": ""}
        environment |= {"HOME": name, "XDG_CACHE_HOME": name, "NUMBA_CACHE_DIR": f"{name}/kernels" * named}
        python("from installed import twice; twice(1)", env=environment)
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o555)
        assert python(AS_A_USER, env=environment) == "42 1"


def test_the_record_gives_back_the_types_that_it_was_given():
    fixed = np.frombuffer(bytes(8), np.int32)
    kinds = tuple(map(typeof, (1, 0.5, True, fixed, np.ones((3, 3))[:, 1:], (1, fixed), Best(1, fixed, np.ones(2)))))
    assert Call("", [], 1, json.loads(json.dumps([described(kind) for kind in kinds]))).signature() == kinds


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("kwsfst.gone:kernel", []),
        ("kwsfst.index.access:gone", []),
        ("kwsfst.index.access:table_positions", []),
        ("kwsfst.index.access:fill_checksums", ["int64"]),
        ("kwsfst.index.access:fill_checksums", ["int64", {"class": "kwsfst.search.best:Best", "fields": []}]),
    ],
)
def test_a_call_that_is_out_of_date_is_passed_over(kernel, arguments):
    before = list(fill_checksums.signatures)
    compile_if_free(Call(kernel, ["demo"], 1, arguments))
    assert fill_checksums.signatures == before
