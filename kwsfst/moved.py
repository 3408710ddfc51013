"""Import paths of earlier releases. Each gives the very module that took its place."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "kwsfst.confidence.feedback": "kwsfst.confidence.acoustic.feedback",
    "kwsfst.confidence.nbest": "kwsfst.confidence.papers.nbest",
    "kwsfst.formats.kwlist": "kwsfst.formats.nist.kwlist",
    "kwsfst.confidence.sausage_crf": "kwsfst.confidence.papers.sausage_crf.rescorer",
    "kwsfst.confidence.term_crf": "kwsfst.confidence.papers.term_crf.rescorer",
    "kwsfst.marks": "kwsfst.confidence.marks",
    # Pickles name the module that defined a class.
    "kwsfst.engine": "kwsfst.api.index",
    "kwsfst.query.term": "kwsfst.values.term",
    "kwsfst.search.hits": "kwsfst.values.hits",
}


class _Forwarder:
    """An importer that knows only the paths above."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
