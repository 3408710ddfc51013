"""ELAN's annotation format, EAF."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.tiers import Tier, kind_of, named_tier, turns_of_tiers
from kwsfst.formats.transcripts.xml_tree import read_tree, root_of
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import Transcript, Word


def recognises(file: InputFile) -> bool:
    return root_of(file) == "ANNOTATION_DOCUMENT"


def read(file: InputFile) -> Iterator[Transcript]:
    root = read_tree(file)
    spans = _spans(root)
    types = {kind.get("LINGUISTIC_TYPE_ID"): kind for kind in root.iter("LINGUISTIC_TYPE")}
    elements = list(root.iter("TIER"))
    tiers = {
        tier.get("TIER_ID"): _tier(tier, types.get(tier.get("LINGUISTIC_TYPE_REF"), Element("")), spans)
        for tier in elements
    }
    for element in elements:
        if parent := tiers.get(element.get("PARENT_REF", "\0")):
            tiers[element.get("TIER_ID")] = _under(parent, tiers[element.get("TIER_ID")])
    yield Transcript(turns_of_tiers(list(tiers.values()), file.path))


def _spans(root: Element) -> dict[str | None, tuple[Seconds, Seconds]]:
    """The times of each annotation, in the media file. One that refers to another has that one's."""
    media = root.find("HEADER/MEDIA_DESCRIPTOR")
    origin = fields.seconds((media is not None and media.get("TIME_ORIGIN")) or 0, 0.001)
    slots = {s.get("TIME_SLOT_ID"): origin + fields.seconds(s.get("TIME_VALUE"), 0.001) for s in root.iter("TIME_SLOT")}
    spans = {}
    for annotation in root.iter("ALIGNABLE_ANNOTATION"):
        start, end = annotation.get("TIME_SLOT_REF1"), annotation.get("TIME_SLOT_REF2")
        if start not in slots or end not in slots:
            raise InputError(f"the annotation {annotation.get('ANNOTATION_ID')} names a time slot that does not exist.")
        spans[annotation.get("ANNOTATION_ID")] = slots[start], slots[end]
    for annotation in root.iter("REF_ANNOTATION"):
        if span := spans.get(annotation.get("ANNOTATION_REF")):
            spans[annotation.get("ANNOTATION_ID")] = span
    return spans


def _tier(element: Element, kind: Element, spans: dict[str | None, tuple[Seconds, Seconds]]) -> Tier:
    annotations = [one for one in element.findall("ANNOTATION/*") if one.get("ANNOTATION_ID") in spans]
    words = [Word(one.findtext("ANNOTATION_VALUE", ""), *spans[one.get("ANNOTATION_ID")]) for one in annotations]
    tier = named_tier(element.get("TIER_ID", ""), words)
    tier = tier._replace(speaker=element.get("PARTICIPANT", "").strip() or tier.speaker)
    # Labels from a fixed list are not speech, and the parts of a symbolic subdivision have no times.
    if "CONTROLLED_VOCABULARY_REF" in kind.attrib or kind.get("CONSTRAINTS") == "Symbolic_Subdivision":
        return tier._replace(kind="other")
    return tier._replace(kind=kind_of(element.get("LINGUISTIC_TYPE_REF", ""))) if tier.kind == "unknown" else tier


def _under(parent: Tier, tier: Tier) -> Tier:
    """A dependent tier is speech if it has its parent's words, or the text of a parent that only has ids."""
    is_speech = tier.kind == "words" or (tier.kind == "text" and parent.kind == "other")
    speaker = parent.speaker or (tier.speaker if parent.kind == "other" else "")
    return tier._replace(kind=tier.kind if is_speech else "other", speaker=speaker)
