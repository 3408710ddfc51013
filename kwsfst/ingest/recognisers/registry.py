"""The recognisers that `--recogniser` can name, and which one decodes when none is named."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

from kwsfst.errors import InputError, require
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.recognisers import ctc, sphinx, whisper
from kwsfst.ingest.recognisers.model_files import find_model, is_model_name
from kwsfst.ingest.recognisers.protocol import Recogniser

# Each gives the recogniser of that name, or None if the name is not one of its own. The best at words comes first.
RECOGNISERS: list[Callable[[str, ReadOptions], Recogniser | None]] = [
    whisper.named,
    ctc.named,
    sphinx.named,
]

BEST = "best"
# Best first, each with a package that shows that its extra is installed.
_INSTALLED = {"whisper": "ctranslate2", "wav2vec2": "onnx", "pocketsphinx": "pocketsphinx"}


def recognisers_named(names: Sequence[str], options: ReadOptions) -> tuple[Recogniser, ...]:
    """Each once, in the registry's order and then in the order given. The first gives the index its words."""
    found = sorted((_named(name, options) for name in names), key=lambda pair: pair[0])
    return tuple({recogniser.name: recogniser for _, recogniser in found}.values())


def _named(name: str, options: ReadOptions) -> tuple[int, Recogniser]:
    for rank, make in enumerate(RECOGNISERS):
        if recogniser := make(name, options):
            return rank, recogniser
    if is_model_name(name):
        kind = find_model(name, with_weights=False).json("config.json").get("architectures")
        what = f"a {kind[0]}" if isinstance(kind, list) and kind else "of no known kind"
        raise InputError(f"this model is {what}. kwsfst runs Whisper, and wav2vec 2.0 or HuBERT with a CTC head.", name)
    choices = (
        "whisper, wav2vec2, pocketsphinx, a model on Hugging Face such as openai/whisper-base, or a model's folder"
    )
    raise InputError(f"there is no recogniser {name!r}, and no folder of that name. Choose {choices}.")


def default_name(best: bool, language: str | None) -> str:
    """PocketSphinx, as ever, unless the `best` is wanted or the speech is not English."""
    installed = [name for name, package in _INSTALLED.items() if find_spec(package)]
    if not installed or language not in (None, "en"):
        require("ctranslate2", "whisper")
        return "whisper"
    return "pocketsphinx" if "pocketsphinx" in installed and not best else installed[0]
