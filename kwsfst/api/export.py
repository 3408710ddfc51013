"""What an index can give to OpenFst: the factor transducer of any tier, and its confusion transducer."""

from typing import Any

from kwsfst.errors import InputError
from kwsfst.index.export import factor_transducer
from kwsfst.index.snapshot import Snapshot
from kwsfst.search.matching import choose_tiers


def tier_fst(snapshot: Snapshot, tier: str, max_silence: float) -> Any:
    unit, tiers = choose_tiers(snapshot, [tier])
    if unit:
        return factor_transducer(snapshot, unit, max_silence)
    from kwsfst.search.tier import TierSearch
    from kwsfst.search.tier_fst import tier_transducer

    return tier_transducer(TierSearch(snapshot, tiers[0]), max_silence)


def confusion_fst(snapshot: Snapshot, tier: str, model: Any, form: str | None) -> Any:
    from kwsfst.confidence.calibrators.protocol import Setting
    from kwsfst.confidence.calibrators.shipped import for_transcripts
    from kwsfst.confidence.model import Model
    from kwsfst.query import confusion_fst as transducer
    from kwsfst.search.tier import TierSearch

    unit, tiers = choose_tiers(snapshot, [tier])
    if unit:
        raise InputError("confusions are between sub-words. Name a tier such as phone or grapheme.")
    if not model and form in (None, "extended"):
        # What a search of this index would use.
        model = for_transcripts(Setting(snapshot.segments[0].info.origin, snapshot, snapshot.tiers))
    confusions = (Model.of(model) if model else Model.built_in(())).confusions_in(tiers[0], form)
    return transducer.confusion_fst(TierSearch(snapshot, tiers[0], confusions).channel)
