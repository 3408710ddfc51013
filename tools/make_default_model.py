"""Train the model that ships for the embedded recogniser. Only `train` is read.

python -m tools.make_default_model [CORPUS] [--work FOLDER]
"""

from dataclasses import replace

from kwsfst.confidence.model import SHIPPED, Model
from tools.benchmark import Bench
from tools.experiment_corpus import arguments, splits


def main() -> None:
    with splits(arguments(__doc__).parse_args()) as (train, dev):
        model = Model.load(Bench(train, dev, 1.0, []).model("audio", rescorers=True))
        # An index of audio has a better G2P of its own, from the recogniser's whole dictionary.
        replace(model, g2p=None).save(SHIPPED / "pocketsphinx")


if __name__ == "__main__":
    main()
