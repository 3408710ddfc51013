"""A model: what `kwsfst train` learned of a recogniser. On disk it is a folder of plain data."""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.confidence.calibrators.transcripts.weights import TranscriptWeights
from kwsfst.confidence.calibrators.trust import fall_back
from kwsfst.confidence.calibrators.weights import Weights, built_in_weights
from kwsfst.confidence.rescorer import passed_on, rescorer_class
from kwsfst.confidence.stack import Stack
from kwsfst.errors import InputError
from kwsfst.index.manifest import checksum
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query.confusion import Confusions
from kwsfst.query.g2p import G2P
from kwsfst.search.searcher import Searcher
from kwsfst.values.hits import Hits

# Version 2 has the weights for transcripts. A model without them is still written as version 1.
FORMAT_VERSION = 2
_CONTENTS, _PARAMETERS, _G2P = "model.json", "parameters.json", "g2p.data"
SHIPPED = Path(__file__).parent.with_name("models")
# A hit less likely than this is not worth a rescorer's time, nor could one lift it to a decision.
LEAST_RESCORED = 5e-4
# By default, a transcript's hit that is less likely than this is not accepted, however rare its term.
TRANSCRIPT_FLOOR = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Confusions by tier, a G2P, the weights of the tiers, and rescorers with the stacks that fuse them.

    `text` fuses the rescorers that need no audio, and `audio` all of them. `unseen` is how often a term is taken
    to be said where no candidate is, and `count_scale` scales its expected count for the decision. `report` is
    what training measured. `set_aside` has counted confusions that searched worse than the built-in ones, and serve
    only CDAPP's published forms.
    """

    weights: Weights | TranscriptWeights
    tiers: tuple[str, ...] = ()
    confusions: Mapping[str, Confusions] = field(default_factory=dict)
    g2p: G2P | None = None
    rescorers: Mapping[str, Any] = field(default_factory=dict)
    text: Stack | None = None
    audio: Stack | None = None
    unseen: float = 0.3
    count_scale: float = 1.0
    report: Mapping[str, Any] = field(default_factory=dict)
    set_aside: Mapping[str, Confusions] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Model: tiers {', '.join(self.tiers) or 'none'}; rescorers {', '.join(self.rescorers) or 'none'}>"

    @staticmethod
    @cache
    def built_in(tiers: tuple[str, ...]) -> "Model":
        """What a search with no model uses."""
        return Model(built_in_weights(tiers), tiers)

    @classmethod
    def of(cls, model: "Model | str | PathLike[str]") -> "Model":
        """A model itself, the one in a folder, or one that ships, by name. A folder is read again when it changes."""
        if isinstance(model, Model):
            return model
        folder = Path(model)
        if not folder.exists() and folder.name == str(model) and (SHIPPED / folder).is_dir():
            folder = SHIPPED / folder
        return _loaded(folder.absolute(), _contents(folder))

    @property
    def of_transcripts(self) -> bool:
        return isinstance(self.weights, TranscriptWeights)

    @property
    def of_english(self) -> bool:
        """Whether it is for English transcripts."""
        return isinstance(self.weights, TranscriptWeights) and self.weights.in_english

    @property
    def floor(self) -> float:
        return TRANSCRIPT_FLOOR if self.of_transcripts else 0.0

    def rescorer(self, name: str) -> Any:
        if name not in self.rescorers:
            raise InputError(f"the model has no {name} rescorer. Train one with: kwsfst train --rescorers {name}")
        return self.rescorers[name]

    def confusions_in(self, tier: Tier, form: str | None) -> Confusions | None:
        """A tier's counted confusions in one of CDAPP's forms, or None for the built-in ones."""
        if tier.name in self.confusions:
            return self.confusions[tier.name].in_form(form) if form else self.confusions[tier.name]
        if form not in (None, "extended"):
            if tier.name in self.set_aside:
                return self.set_aside[tier.name].in_form(form)
            Confusions.built_in().in_form(form)
            raise InputError(
                f"{form} needs confusions counted on the {tier.name} tier. Give a model from kwsfst train."
            )
        return None

    def with_matrices(self, path: str | PathLike[str]) -> "Model":
        """The same model, reading the searched speech's acoustic features from here."""
        return replace(self, rescorers={**self.rescorers, "acoustic": self.rescorer("acoustic").with_matrices(path)})

    def lacking(self, snapshot: Snapshot) -> str | None:
        """Why this model cannot search an index, if it cannot."""
        held = {tier.name: tier for tier in snapshot.tiers}
        for name in self.tiers:
            if name not in held:
                kind = name.removeprefix("decoded-")
                how = (
                    f"--unit {kind}" if name != kind else f"--tiers word,{kind}" + " --lexicon FILE" * (kind == "phone")
                )
                return (
                    f"the model needs the {name} tier, which the index lacks. Add it with kwsfst index {how}, "
                    "name the tiers to use with --tiers, or train on an index like this one."
                )
            units = [unit.casefold() for unit in snapshot.tier_table(held[name]).vocabulary.words[2:]]
            confusions = self.confusions.get(name) or self.set_aside.get(name)
            counted = {unit.casefold() for unit in confusions.units} if confusions else set()
            if held[name].kind == "phone" and counted and 2 * len(counted.intersection(units)) < len(units):
                return f"the model's {name}s are not the index's. Train on speech decoded with the same lexicon."
        if self.of_transcripts and "word" not in snapshot.units:
            return "the model is for transcripts of words, which the index lacks."
        if self.rescorers.keys() - {"acoustic"} and "word" not in snapshot.units:
            return "the model's rescorers need word lattices, which the index lacks."
        return None

    def tiers_of(self, snapshot: Snapshot) -> list[Tier]:
        if reason := self.lacking(snapshot):
            raise InputError(reason, snapshot.path)
        return [tier for tier in snapshot.tiers if tier.name in self.tiers]

    def searcher(self, snapshot: Snapshot, tiers: Sequence[Tier]) -> Searcher:
        return Searcher(snapshot, tiers, self.confusions, self.g2p)

    def __call__(self, hits: Hits) -> Hits:
        """Candidates with their evidence, scored by the probability that each is right."""
        hits = self._rescored(self.weights(hits))
        trained = bool(self.confusions or self.rescorers)
        probability = hits.score if self.of_transcripts else fall_back(hits, trained)
        return hits.replace(score=probability, probability=probability.clip(0, 1)).with_features(
            {"probability": probability}
        )

    def _rescored(self, hits: Hits) -> Hits:
        chosen = np.flatnonzero(hits.score >= LEAST_RESCORED)
        if not (self.text or self.audio) or not len(chosen):
            return hits
        likely = hits[chosen]
        for name, rescore in self.rescorers.items():
            likely = passed_on(name, rescore(likely))
        score = hits.score.copy()
        score[chosen] = self.text(likely) if self.text else likely.score
        if self.audio and (heard := ~np.isnan(likely.features["acoustic"])).any():
            score[chosen[heard]] = self.audio(likely)[heard]
        added = {name: np.full(len(hits), np.nan) for name in likely.features if name not in hits.features}
        for name, column in added.items():
            column[chosen] = likely.features[name]
        return hits.replace(score=score).with_features(added)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the model whole, or not at all. It replaces a model, and never anything else."""
        folder = Path(folder).resolve()
        check_destination(folder)
        pending, old = (folder.with_name(f".{folder.name}.{os.urandom(4).hex()}.{state}") for state in ("new", "old"))
        try:
            pending.mkdir(parents=True)
            parameters = {
                "transcripts" if self.of_transcripts else "weights": self.weights.as_json(),
                "confusions": {name: confusions.as_json() for name, confusions in self.confusions.items()},
                "set_aside": {name: confusions.as_json() for name, confusions in self.set_aside.items()},
                **{name: stack.as_json() for name, stack in (("text", self.text), ("audio", self.audio)) if stack},
                "decision": {"unseen": self.unseen, "count_scale": self.count_scale},
            }
            (pending / _PARAMETERS).write_text(json.dumps(parameters, separators=(",", ":")))
            if self.g2p:
                (pending / _G2P).write_bytes(self.g2p.to_bytes())
            for rescorer in self.rescorers.values():
                rescorer.save(pending)
            contents = {
                "format": "kwsfst-model",
                "format_version": FORMAT_VERSION if self.of_transcripts else 1,
                "tiers": self.tiers,
                "rescorers": list(self.rescorers),
                "report": self.report,
                "files": {path.name: checksum(path.read_bytes()) for path in sorted(pending.iterdir())},
            }
            (pending / _CONTENTS).write_text(json.dumps(contents, indent=1) + "\n")
            if folder.exists():
                folder.rename(old)
            pending.rename(folder)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(pending, ignore_errors=True)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Model":
        return cls.of(folder)


def check_destination(folder: Path) -> None:
    if folder.exists():
        held = {path.name for path in folder.iterdir()} if folder.is_dir() else {folder.name}
        try:
            ours = {_CONTENTS, *json.loads((folder / _CONTENTS).read_bytes())["files"]}
        except (OSError, ValueError, KeyError, TypeError):
            ours = set()
        if held - ours:
            raise InputError("this holds something other than a model. Choose a new or empty folder.", folder)


def _contents(folder: Path) -> bytes:
    try:
        return (folder / _CONTENTS).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        what = "this is not a kwsfst model" if folder.exists() else "there is no such model"
        raise InputError(f"{what}. Make one with: kwsfst train INDEX --ref REFERENCE -o MODEL", folder) from None


@lru_cache(maxsize=4)
def _loaded(folder: Path, described: bytes) -> Model:
    try:
        contents = json.loads(described)
        if (version := contents["format_version"]) > FORMAT_VERSION:
            newer = f"this model has format version {version}, which is newer than this kwsfst reads"
            raise InputError(f"{newer} (version {FORMAT_VERSION}). Upgrade kwsfst.", folder)
        for name, stated in contents["files"].items():
            if checksum((folder / Path(name).name).read_bytes()) != stated:
                raise ValueError(f"{name} is not as it was written")
        parameters, g2p = json.loads((folder / _PARAMETERS).read_bytes()), None
        if _G2P in contents["files"]:
            g2p = G2P.from_bytes((folder / _G2P).read_bytes())
        text, audio = (Stack.from_json(parameters[name]) if name in parameters else None for name in ("text", "audio"))
        return Model(
            TranscriptWeights.from_json(parameters["transcripts"])
            if "transcripts" in parameters
            else Weights.from_json(parameters["weights"]),
            tuple(contents["tiers"]),
            {name: Confusions.from_json(entry) for name, entry in parameters["confusions"].items()},
            g2p,
            {name: rescorer_class(name).load(folder) for name in contents["rescorers"]},
            text,
            audio,
            report=contents["report"],
            set_aside={name: Confusions.from_json(entry) for name, entry in parameters.get("set_aside", {}).items()},
            **parameters["decision"],
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"the model is damaged ({error}). Restore it, or train it again.", folder) from error
