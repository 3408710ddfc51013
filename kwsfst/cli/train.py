"""kwsfst train"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    index: Annotated[Path, typer.Argument(help="An index of speech whose words are known.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model's folder.")],
    ref: Annotated[Path | None, typer.Option(help="What was said: an RTTM, a CTM, or Kaldi's text.")] = None,
    marks: Annotated[Path | None, typer.Option(help="Marks from the search page, in place of --ref.")] = None,
    rescorers: Annotated[
        str | None,
        typer.Option(
            help="Any of posteriorgram,recurrence,nbest,crf,maxent,sausage,acoustic; or none. "
            "By default, those that help."
        ),
    ] = None,
    utt2spk: Annotated[Path | None, typer.Option(help="Each utterance's speaker.")] = None,
    spk2gender: Annotated[Path | None, typer.Option(help="Each speaker's gender, for joining spoken samples.")] = None,
    lm: Annotated[Path | None, typer.Option(help="The recogniser's language model: ARPA, or 'pocketsphinx'.")] = None,
    features: Annotated[
        str | None,
        typer.Option(help="Acoustic features: network, mfcc, wav2vec2 or another recogniser, or your matrices."),
    ] = None,
    tiers: Annotated[str | None, typer.Option(help="Use only these tiers, such as word,phone.")] = None,
    confusion: Annotated[
        str, typer.Option(help="The form of CDAPP: extended, ci, lcd, lcd2 or lcd2-tied.")
    ] = "extended",
    terms: Annotated[int, typer.Option(min=50, help="How many training terms to pick.")] = 4000,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="The same seed gives the same model.")] = 0,
    encoding: Annotated[str | None, typer.Option(help="The encoding of text that is not Unicode.")] = None,
    jobs: Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use.")] = None,
) -> None:
    """Fit a model to your recogniser, for more accurate search.

    \b
    kwsfst train train.idx --ref ref.rttm --utt2spk utt2spk -o calls.model
    kwsfst search calls.idx "credit card" --model calls.model
    """
    from kwsfst.training.train import train

    model = train(
        index,
        ref,
        output,
        rescorers=rescorers,
        utt2spk=utt2spk,
        spk2gender=spk2gender,
        language_model=lm,
        features=features,
        tiers=None if tiers is None else tiers.replace(",", " ").split(),
        confusion=confusion,
        marks=marks,
        terms=terms,
        seed=seed,
        encoding=encoding,
        jobs=jobs,
    )
    report = model.report
    if "atwv" in report:
        print(f"Cross-validated ATWV on {report['terms']:,} terms in {report['hours']:.2f} hours:")
        baseline, width = report["atwv"]["exact search"], max(map(len, report["atwv"]))
        print(f"  {'system':<{width}}   ATWV    gain")
        for name, value in report["atwv"].items():
            print(f"  {name:<{width}}  {value:.3f}  {value - baseline:+.3f}")
        for name, gain in report.get("steps", {}).items():
            verdict = "kept" if gain > 0 else "the built-in ones stay"
            print(f"Your own {name} changed the log loss by {-gain:+.1%}: {verdict}.")
        for name, gain in report.get("tried", {}).items():
            verdict = "kept" if name in model.rescorers else "left out"
            print(f"The {name} rescorer changed the log loss by {-gain:+.1%}: {verdict}.")
    print(f"Saved {output}. Use it with: kwsfst search INDEX TERM --model {output}")
