"""The table of Zheng, Li, Song and Xu on the phone decode, and each sub-word tier alone and combined.

    python -m tools.experiment_zheng [CORPUS] [--work FOLDER]

Each list has 110 of dev's terms, which stand for names. An utterance counts if it holds exactly one of them.
"""

import random
from collections import defaultdict

import numpy as np

import kwsfst
from kwsfst.evaluation import bootstrap
from kwsfst.index.spellers import pronouncer_of
from tools.experiment_corpus import ACOUSTIC_SCALE, Split, arguments, print_table, splits

NAMES, LISTS = 110, 5
# The paper's names are two or three syllables, which is four to six units. English needs a few more.
PHONES = range(6, 10)
PAPER = {"ci": "80.3%", "lcd": "80.3%", "lcd2": "88.0%"}
FORMS = (*PAPER, "lcd2-tied")
TIERS = ("word", "grapheme", "phone", "morph", "decoded-phone")
SYSTEMS = (*((tier,) for tier in TIERS), TIERS[:2], TIERS[:3], TIERS[:4], TIERS)


def index_of(split: Split) -> kwsfst.Index:
    path, lang = split.work / f"{split.folder.name}-tiers.idx", split.folder.parent / "lang"
    if not path.exists():
        archives = sorted(split.folder.glob("lat.*.gz"))
        words = kwsfst.read_lattices(archives, words=lang / "words.txt", acoustic_scale=ACOUSTIC_SCALE)
        kwsfst.Index.build(path, words, lexicon=lang / "lexicon.txt", tiers=TIERS[:4])
        kwsfst.Index.build(path, kwsfst.read_lattices(split.folder / "phones.ctm", unit="phone"))
    return kwsfst.Index.open(path)


def name_table(dev: Split, index: kwsfst.Index, model: kwsfst.Model) -> None:
    pronouncer, said = pronouncer_of(index.snapshot), dev.reference.occurrences(dev.terms)
    spoken = [dev.terms[i] for i in np.unique(said.term)]
    fitting = [term for term in spoken if len(pronouncer.term(term)[0][0]) in PHONES]
    decodes = {
        place.name: f" {' '.join(word.word for word in index.lattice(place.name, 'phone').best_words())} "
        for place in map(index.snapshot.utterances.__getitem__, index.snapshot.rows("phone"))
    }
    right = defaultdict(list)
    for seed in range(LISTS):
        names = random.Random(seed).sample(fitting, NAMES)
        held, occurrences = defaultdict(set), dev.reference.occurrences(names)
        for term, place in zip(occurrences.term, occurrences.place, strict=True):
            held[dev.reference.places[place][0]].add(names[term].text)
        truth = {utterance: min(texts) for utterance, texts in held.items() if len(texts) == 1}
        strings = {name.text: [f" {' '.join(phones)} " for phones, _ in pronouncer.term(name)] for name in names}
        for utterance, name in truth.items():
            found = [text for text, forms in strings.items() if any(form in decodes[utterance] for form in forms)]
            right["Exact matching"].append(found == [name])
        methods = {form: {"confusion": form, "tiers": ["decoded-phone"]} for form in (*FORMS, "extended")}
        methods |= {f"{form}, by odds": methods[form] | {"by_odds": True} for form in FORMS}
        for method, options in (methods | {"The whole hybrid search": {}}).items():
            answers = {found.utterance: found.best for found in index.identify(names, model=model, **options)}
            right[method] += [answers[utterance] == name for utterance, name in truth.items()]
    rows = [
        [method, "{:.1%} ({:.1%} to {:.1%})".format(*bootstrap(np.array(marks, float))), PAPER.get(method, "")]
        for method, marks in right.items()
    ]
    title = f"Names right, of {len(right['ci'])} utterances over {LISTS} lists"
    print_table(title, ["Method", "Right (95% interval)", "The paper"], rows)


def tier_table(dev: Split, index: kwsfst.Index, model: kwsfst.Model) -> None:
    rows = []
    for tiers in SYSTEMS:
        hits = index.search(dev.terms, tiers=tiers, **({"exact": True} if tiers == ("word",) else {"model": model}))
        report = kwsfst.score(hits, dev.reference, dev.folder / "ecf.xml")
        known, unknown = report.by_attribute("OOV").values()
        rows.append([" + ".join(tiers), *(f"{v:.3f}" for v in (report.mtwv, known.mtwv, unknown.mtwv, report.stwv))])
    print_table("Tiers, under one model trained on all of them", ["Tiers", "MTWV", "Known", "Unknown", "STWV"], rows)


def main() -> None:
    with splits(arguments(__doc__).parse_args()) as (train, dev):
        folder, index = train.work / "tiers.model", index_of(dev)
        if not folder.exists():
            kwsfst.train(index_of(train), train.reference, folder, rescorers="none", utt2spk=train.folder / "utt2spk")
        name_table(dev, index, kwsfst.Model.load(folder))
        tier_table(dev, index, kwsfst.Model.load(folder))


if __name__ == "__main__":
    main()
