"""The calibrators that were fitted on lattices, and ship as models."""

from kwsfst.confidence.calibrators.protocol import Calibrator, Setting
from kwsfst.confidence.model import SHIPPED, Model


def for_pocketsphinx(setting: Setting) -> Calibrator | None:
    """A whole trained model, with its rescorers. It needs all the tiers that it was trained on."""
    if setting.origin.recogniser != "pocketsphinx" or setting.tiers_named:
        return None
    model = Model.of(SHIPPED / "pocketsphinx")
    return None if model.lacking(setting.snapshot) else model


def for_any_lattices(setting: Setting) -> Calibrator | None:
    return Model.built_in(tuple(tier.name for tier in setting.tiers)) if setting.tiers else None
