"""Record which kernels each command calls, and with what types, so that a first run can compile them side by side.

    python -m tools.record_kernels

Run it after adding a kernel or changing one's arguments. Until then, a first run only takes longer.
"""

import io
import json
import multiprocessing
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from numba.core.dispatcher import Dispatcher

import kwsfst
from kwsfst.cli.demo import SAMPLE
from kwsfst.cli.main import run
from kwsfst.precompile.record import RECORD, Call, described, name_of
from kwsfst.precompile.rehearsal import rehearse
from kwsfst.runtime.kernel_cache import _names


def _commands(scratch: Path) -> dict[str, Callable[[], object]]:
    index, terms = str(scratch / "demo.idx"), ["credit card", "number", "albuquerque"]
    words = kwsfst.read_lattices(SAMPLE / "lat.1.gz", words=SAMPLE / "words.txt", acoustic_scale=0.05)
    return {
        "demo": partial(run, ["demo", "-o", index]),
        "index": partial(kwsfst.Index.build, scratch / "words.idx", words, lexicon=SAMPLE / "lexicon.txt", jobs=1),
        "search": partial(run, ["search", index, *terms, "--jobs", "1"]),
        "search --exact": partial(run, ["search", index, *terms[:2], "--exact", "--jobs", "1"]),
        "compile": rehearse,
    }


def _parts(kernel: Any) -> set[Any]:
    function = kernel.py_func
    called = (function.__globals__.get(name) for name in _names(function.__code__))
    return {kernel}.union(*(_parts(each) for each in called if hasattr(each, "py_func") and each is not kernel))


def _calls_made(scratch: Path, command: str) -> list[Call]:
    """Run this in a new process, in which every kernel is yet to be called."""
    calls, first_call = [], Dispatcher._compile_for_args

    def note(kernel: Any, *arguments: Any) -> Any:
        work = sum(len(part.py_func.__code__.co_code) for part in _parts(kernel)) // 1000 + 1
        kinds = [described(kernel.typeof_pyval(argument)) for argument in arguments]
        calls.append(Call(name_of(kernel.py_func), [], work, kinds))
        return first_call(kernel, *arguments)

    Dispatcher._compile_for_args = note
    with redirect_stdout(io.StringIO()):
        _commands(scratch)[command]()
    return calls


def recorded() -> list[Call]:
    calls: dict[str, Call] = {}
    with tempfile.TemporaryDirectory() as scratch, multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for command in ("demo", "index", "search", "search --exact", "compile"):
            for call in pool.apply(_calls_made, (Path(scratch), command)):
                commands = calls.setdefault(json.dumps(call), call).commands
                commands += [each for each in dict.fromkeys([command, "compile"]) if each not in commands]
    return list(calls.values())


if __name__ == "__main__":
    RECORD.write_text("".join(json.dumps(call._asdict()) + "\n" for call in recorded()))
