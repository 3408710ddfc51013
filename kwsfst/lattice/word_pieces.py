"""Words from the lattices of Kaldi's sub-word recipes, which write "today" as "to@@ day"."""

import numpy as np

from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.subwords import settings_of
from kwsfst.lattice.vocabulary import CONTINUES, EPSILON, SILENCE, UNKNOWN, Vocabulary
from kwsfst.runtime.arrays import Array, ranges

# Pieces can combine in more ways than memory holds. A word that is less likely than this is left out.
_LEAST_POSTERIOR = 1e-6


def joined_words(lattice: Lattice) -> Lattice:
    """The lattice with an arc for each run of pieces that makes a word, at the run's cost."""
    runs = _runs(lattice)
    arcs, sizes = (
        np.concatenate([run.ravel() for run in runs]),
        np.concatenate([[run.shape[1]] * len(run) for run in runs]),
    )
    bounds = np.append(0, np.cumsum(sizes)).astype(np.int64)
    vocabulary, label = Vocabulary.encode(word for run in runs for word in _words(lattice, run))
    if lattice.vocabulary.cased:
        # One utterance's few words cannot show that case tells words apart, as it does in transliterated Arabic.
        vocabulary = Vocabulary(vocabulary.words, vocabulary.folded)
    phones = lattice.phones and lattice.phones.take(arcs)
    return Lattice.from_arcs(
        lattice.utterance,
        vocabulary,
        lattice.source[arcs[bounds[:-1]]],
        lattice.target[arcs[bounds[1:] - 1]],
        label,
        np.add.reduceat(lattice.acoustic[arcs], bounds[:-1]),
        np.add.reduceat(lattice.graph[arcs], bounds[:-1]),
        finals=Finals([lattice.num_states - 1]),
        time=lattice.time,
        phones=phones and phones._replace(first=phones.first[bounds]),
        **settings_of(lattice),
    )


def _runs(lattice: Lattice) -> list[Array]:
    """For each length, a row of arcs for each word or silence of that many arcs."""
    continues = lattice.vocabulary.continuing[lattice.label]
    is_silent = lattice.vocabulary.kinds()[lattice.label] == SILENCE
    first_arc = lattice.source.searchsorted(np.arange(lattice.num_states + 1))
    weights = lattice.posteriors
    on_best_path = np.isin(np.arange(lattice.num_arcs), lattice.best_path())

    # Words start at every state. Those that start inside another word lie on no path, and are trimmed later.
    open_runs = np.flatnonzero(continues)[:, None]
    log_posterior = (weights.state[lattice.source] + weights.given_source)[continues]
    runs = [np.flatnonzero(~continues)[:, None]]
    while len(open_runs):
        state = lattice.target[open_runs[:, -1]]
        runs.append(open_runs[state == lattice.num_states - 1])
        run, arc = ranges(first_arc[state], first_arc[state + 1])
        longer, log_posterior = np.column_stack([open_runs[run], arc]), log_posterior[run] + weights.given_source[arc]
        likely = (log_posterior > np.log(_LEAST_POSTERIOR)) | on_best_path[longer].all(axis=1)
        goes_on = continues[arc] | is_silent[arc]
        runs.append(longer[likely & ~goes_on])
        open_runs, log_posterior = longer[likely & goes_on], log_posterior[likely & goes_on]
    return [run for run in runs if len(run)]


def _words(lattice: Lattice, runs: Array) -> list[str]:
    words, kinds = lattice.vocabulary.words, lattice.vocabulary.kinds()

    def word(labels: list[int]) -> str:
        if len(labels) == 1 and kinds[labels[0]] == SILENCE or kinds[labels[-1]] == UNKNOWN:
            return words[labels[-1]]
        return "".join(words[label].removesuffix(CONTINUES) for label in labels if kinds[label] != SILENCE) or EPSILON

    distinct, which = np.unique(lattice.label[runs], axis=0, return_inverse=True)
    return np.array([word(labels) for labels in distinct.tolist()], object)[which.ravel()].tolist()
