"""How a request is carried out on the speech of each origin."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from kwsfst.api.request import Request
from kwsfst.index.origins import Speech, by_origin
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.origin import Origin
from kwsfst.query.grammar import Grammar
from kwsfst.search.filters import EVERYWHERE, Filter
from kwsfst.search.matching import Matching, choose_tiers

# An exact search needs no calibrator or confusions, which are slow to load.
if TYPE_CHECKING:
    from kwsfst.confidence.calibrators.protocol import Calibrator
    from kwsfst.query.confusion import Confusions


class Plan(NamedTuple):
    """With no `calibrator`, the search is exact. `limit` and `where` say what retrieval may leave out."""

    speech: Speech
    matching: Matching
    tiers: Sequence[Tier]
    calibrator: "Calibrator | None"
    limit: int | None
    where: Filter
    # The user's own, by tier's name, in place of the calibrator's.
    confusions: "Mapping[str, Confusions]" = {}


def plans(snapshot: Snapshot, request: Request) -> list[Plan]:
    """One for each origin; or one for the whole index, where the origins make no difference."""
    unit, tiers = choose_tiers(snapshot, request.tiers)
    if unit is None and request.exact and request.tiers is None:
        # With no words at all, exact search is of the units themselves.
        unit = snapshot.units[0]
    grammar = None if request.grammar is None else Grammar.of(request.grammar)
    matching = Matching(unit, request.max_silence, grammar, request.lists, request.jobs, loose=not request.exact)
    whole = request.exact or request.model is not None
    parts = [Speech(Origin(), snapshot)] if whole else by_origin(snapshot)
    confusions = {}
    if request.confusions is not None:
        from kwsfst.query.own_confusions import read_confusions, tiers_that_fit

        own = read_confusions(request.confusions)
        units = {tier.name: snapshot.tier_table(tier).vocabulary.words[2:] for tier in tiers}
        confusions = dict.fromkeys(tiers_that_fit(own, units), own)
    return [_plan(speech, matching, tiers, confusions, request) for speech in parts]


def _plan(
    speech: Speech, matching: Matching, tiers: Sequence[Tier], confusions: "Mapping[str, Confusions]", request: Request
) -> Plan:
    snapshot, named = speech.snapshot, request.tiers is not None
    tiers = [tier for tier in tiers if tier in snapshot.tiers]
    if snapshot.units and matching.unit not in snapshot.units:
        matching = matching._replace(unit=None if named else choose_tiers(snapshot, None)[0])
    calibrator = None if request.exact and request.model is None else _calibrator(speech, tiers, request)
    if calibrator is not None and not named:
        tiers = calibrator.tiers_of(snapshot)
    if request.reorders:
        return Plan(speech, matching, tiers, calibrator, None, EVERYWHERE, confusions)
    limit = None if getattr(calibrator, "of_english", False) and _has_acronym(request) else request.page_end
    return Plan(speech, matching, tiers, calibrator, limit, request.where, confusions)


def _has_acronym(request: Request) -> bool:
    """Its best hits may lie behind any number of the common word that has its letters."""
    from kwsfst.confidence.calibrators.transcripts.acronyms import may_be_acronym

    return any(may_be_acronym(term.text) for term in request.terms)


def _calibrator(speech: Speech, tiers: Sequence[Tier], request: Request) -> "Calibrator | None":
    from kwsfst.confidence.calibrators.protocol import Setting
    from kwsfst.confidence.calibrators.registry import calibrator_for
    from kwsfst.confidence.model import Model

    setting = Setting(speech.origin, speech.snapshot, tiers, request.tiers is not None)
    calibrator = calibrator_for(setting) if request.model is None else Model.of(request.model)
    if isinstance(calibrator, Model) and request.features is not None and (request.model or calibrator.rescorers):
        return calibrator.with_matrices(request.features)
    return calibrator
