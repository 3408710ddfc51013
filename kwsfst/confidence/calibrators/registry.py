"""Which calibrator scores speech when the search is given no model."""

from collections.abc import Callable

from kwsfst.confidence.calibrators.decodes import for_decodes
from kwsfst.confidence.calibrators.protocol import Calibrator, Setting
from kwsfst.confidence.calibrators.shipped import for_any_lattices, for_pocketsphinx, for_transcripts

# Each gives a calibrator for the speech that it suits, and None for any other. The first to give one is taken.
CALIBRATORS: list[Callable[[Setting], Calibrator | None]] = [
    for_pocketsphinx,
    for_decodes,
    for_transcripts,
    for_any_lattices,
]


def calibrator_for(setting: Setting) -> Calibrator | None:
    """None leaves exact hits with the recogniser's own posteriors, and finds no others."""
    return next(filter(None, (choose(setting) for choose in CALIBRATORS)), None)
