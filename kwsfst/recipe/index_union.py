"""kws-index-union. It only copies bytes, and so loads no kernels."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory

from kwsfst.recipe.packed_index import read_index, write_index

log = logging.getLogger(__name__)


def kws_index_union(indices: str, union: str) -> int:
    """Join indices into one entry, and say how many. They need no optimising."""
    with TemporaryDirectory(prefix="kwsfst-") as scratch:
        shards = read_index(indices, Path(scratch))
        write_index(union, shards)
    log.info("Done %d indices.", len(shards))
    return len(shards)
