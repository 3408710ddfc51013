"""Make the package's English data from the dictionary and the language model that PocketSphinx ships.

python -m tools.make_english
"""

import gzip

import numpy as np
import pocketsphinx

from kwsfst.formats.language_model import POCKETSPHINX, read_language_model
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.lattice.lexicon import Lexicon, pack
from kwsfst.query import english
from kwsfst.query.g2p import G2P


def main() -> None:
    read = read_lexicon(f"{pocketsphinx.get_model_path()}/en-us/cmudict-en-us.dict")
    lexicon = Lexicon.from_rows(sorted(read.rows(), key=lambda row: row[0]))
    model = read_language_model(POCKETSPHINX)
    counted = model.ids(lexicon.words)
    costs = np.where(counted >= 0, np.minimum(-model.unigram[counted], english.UNCOUNTED_COST), english.UNCOUNTED_COST)
    small = np.diff(lexicon.first), np.diff(lexicon.start), lexicon.symbols, np.rint(costs / english.COST_STEP)
    arrays = [np.frombuffer("\n".join(lexicon.words).encode(), np.uint8), *(each.astype(np.uint8) for each in small)]

    ids = np.array([lexicon.ids.get(word, -1) for word in model.words])
    second, first = (ids[column] for column in np.divmod(model.bigrams, len(model.words)))
    both, bits = (first >= 0) & (second >= 0), np.zeros(1 << english.PAIR_BITS, bool)
    bits[english.pair_bits(first[both], second[both])] = True

    files = {
        "words.gz": gzip.compress(pack(english.WORDS_KIND, {"phones": lexicon.phones}, arrays), mtime=0),
        "g2p.gz": gzip.compress(G2P.train(lexicon, compact=True).to_bytes(), mtime=0),
        "pairs.bin": np.packbits(bits, bitorder="little").tobytes(),
    }
    for name, data in files.items():
        (english.FOLDER / name).write_bytes(data)
        print(f"{name}: {len(data) / 1e6:.1f} MB")
    print(f"{len(lexicon):,} words and {both.sum():,} pairs")


if __name__ == "__main__":
    main()
