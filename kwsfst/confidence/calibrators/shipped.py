"""The calibrators that ship as models."""

from dataclasses import replace
from functools import cache

from kwsfst.confidence.calibrators.protocol import Calibrator, Setting
from kwsfst.confidence.calibrators.transcripts.quality import holds_transcripts, language_of, weakness
from kwsfst.confidence.model import SHIPPED, Model
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query import english
from kwsfst.text.language import ENGLISH


def for_pocketsphinx(setting: Setting) -> Calibrator | None:
    """A whole trained model, with its rescorers. It needs all the tiers that it was trained on."""
    if setting.origin.recogniser != "pocketsphinx" or setting.tiers_named:
        return None
    model = Model.of(SHIPPED / "pocketsphinx")
    return None if model.lacking(setting.snapshot) else model


def for_transcripts(setting: Setting) -> Model | None:
    """English that has phones gets a model of its own. The other one knows no language."""
    snapshot, derived = setting.snapshot, [tier.name for tier in setting.tiers if tier.unit == "word"]
    if not (derived and holds_transcripts(snapshot)):
        return None
    # A separate decode tells much where the words are poor, and only the lattices' weights can weigh one.
    if len(derived) < len(setting.tiers) and (setting.tiers_named or weakness(snapshot) > 0.5):
        return None
    in_english = "phone" in derived and language_of(snapshot) == ENGLISH and _has_english_phones(snapshot)
    return replace(_shipped("english" if in_english else "any-language"), tiers=tuple(derived))


def _has_english_phones(snapshot: Snapshot) -> bool:
    return english.has_phones(snapshot.tier_table(Tier("word", "phone")).vocabulary.words[2:])


@cache
def _shipped(name: str) -> Model:
    return Model.of(SHIPPED / f"transcripts-{name}")


def for_any_lattices(setting: Setting) -> Calibrator | None:
    return Model.built_in(tuple(tier.name for tier in setting.tiers)) if setting.tiers else None
