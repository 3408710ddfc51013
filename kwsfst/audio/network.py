"""A small residual network over time, with its gradients and its optimiser.

Each block mixes neighbouring frames channel by channel, then the channels of each frame (ConvNeXt's block, in one
dimension). Nearly all of the arithmetic is in matrix products, so a CPU trains it in minutes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import fast_kernel

_DECAY, _MOMENTUM = 0.1, 0.85


@fast_kernel
def _convolve(frames: Array, taps: Array, out: Array) -> None:
    """Adds to `out` each channel of `frames` filtered along time by its own taps."""
    reach = len(taps) // 2
    for t in range(len(frames)):
        total = out[t]
        for k in range(max(0, reach - t), min(len(taps), len(frames) + reach - t)):
            row, tap = frames[t + k - reach], taps[k]
            for c in range(len(total)):
                total[c] += row[c] * tap[c]


@fast_kernel
def _correlate(frames: Array, errors: Array, out: Array) -> None:
    """Adds to `out` the gradient of `_convolve` with respect to its taps."""
    reach = len(out) // 2
    for t in range(len(frames)):
        error = errors[t]
        for k in range(max(0, reach - t), min(len(out), len(frames) + reach - t)):
            row, total = frames[t + k - reach], out[k]
            for c in range(len(total)):
                total[c] += row[c] * error[c]


def _to_unit_power(values: Array) -> Array:
    """Scales each row in place to a mean square of one, and returns the factors."""
    factors = 1 / np.sqrt(np.einsum("tc,tc->t", values, values) / values.shape[1] + 1e-5)[:, None]
    values *= factors
    return factors


def _through_unit_power(errors: Array, scaled: Array, factors: Array) -> Array:
    errors -= scaled * (np.einsum("tc,tc->t", errors, scaled) / scaled.shape[1])[:, None]
    errors *= factors
    return errors


@dataclass(frozen=True)
class Network:
    """`weights` are the input matrix; each block's taps, bias, and two matrices; the output matrix and bias."""

    weights: list[Array]

    def __post_init__(self) -> None:
        shapes = [weight.shape for weight in self.weights]
        width, outputs = shapes[-2]
        expected = [(shapes[0][0], width)]
        for taps, up in zip(shapes[1:-2:4], shapes[3:-2:4], strict=True):
            expected += [(taps[0], width), (width,), (width, up[-1]), (up[-1], width)]
        if shapes != [*expected, (width, outputs), (outputs,)]:
            raise ValueError("the network's layers do not fit together")

    @classmethod
    def random(
        cls, inputs: int, outputs: int, width: int, hidden: int, taps: Sequence[int], rng: np.random.Generator
    ) -> "Network":
        """An untrained network with one block for each entry of `taps`, the number of frames that it mixes."""

        def matrix(rows: int, columns: int, gain: float = 1.0) -> Array:
            return rng.normal(0, gain / np.sqrt(rows), (rows, columns))

        weights = [matrix(inputs, width)]
        for count in taps:
            weights += [matrix(count, width), np.zeros(width), matrix(width, hidden), matrix(hidden, width, 0.5)]
        weights += [matrix(width, outputs, 0.1), np.zeros(outputs)]
        return cls([weight.astype(np.float32) for weight in weights])

    def forward(self, inputs: Array, trace: list[tuple[Array, ...]] | None = None) -> Array:
        """The logits of consecutive frames. `trace` collects what `gradients` needs."""
        stream = inputs @ self.weights[0]
        for first in range(1, len(self.weights) - 2, 4):
            taps, bias, up, down = self.weights[first : first + 4]
            mixed = np.tile(bias, (len(stream), 1))
            _convolve(stream, taps, mixed)
            factors = _to_unit_power(mixed)
            hidden = mixed @ up
            np.maximum(hidden, 0, out=hidden)
            if trace is not None:
                trace.append((stream, mixed, factors, hidden))
            change = hidden @ down
            stream = np.add(change, stream, out=change)
        factors = _to_unit_power(stream)
        if trace is not None:
            trace.append((inputs, stream, factors))
        return stream @ self.weights[-2] + self.weights[-1]

    def gradients(self, trace: list[tuple[Array, ...]], errors: Array) -> list[Array]:
        """The gradient of a loss for each weight, given its gradient for the logits."""
        inputs, stream, factors = trace[-1]
        gradients = [stream.T @ errors, errors.sum(axis=0)]
        errors = _through_unit_power(errors @ self.weights[-2].T, stream, factors)
        for block in reversed(range(len(trace) - 1)):
            taps, _, up, down = self.weights[1 + 4 * block : 5 + 4 * block]
            stream, mixed, factors, hidden = trace[block]
            inner = errors @ down.T
            inner *= hidden > 0
            outer = _through_unit_power(inner @ up.T, mixed, factors)
            for_taps = np.zeros_like(taps)
            _correlate(stream, outer, for_taps)
            gradients[:0] = [for_taps, outer.sum(axis=0), mixed.T @ inner, hidden.T @ errors]
            _convolve(outer, taps[::-1].copy(), errors)
        return [inputs.T @ errors, *gradients]


def _orthogonalise(matrix: Array) -> Array:
    """The matrix with its singular values brought near one, by Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    # An idle block's momentum decays until its fourth powers underflow, and then the bound would be too low.
    matrix = matrix / (np.abs(matrix).max() + np.float32(1e-20))
    gram = matrix @ matrix.T
    bound = np.sqrt(np.linalg.norm(gram)) + np.float32(1e-12)
    matrix, gram = matrix / bound, gram / bound**2
    for step in range(4):
        gram = matrix @ matrix.T if step else gram
        factor = 2.0315 * (gram @ gram) - 4.775 * gram
        factor.flat[:: len(factor) + 1] += 3.4445
        matrix = factor @ matrix
    return matrix


class Optimiser:
    """Muon for the inner matrices and Adam for the rest. It needs far fewer passes over the data than Adam alone."""

    def __init__(self, network: Network) -> None:
        self._weights = network.weights
        self._momenta = [np.zeros_like(weight) for weight in self._weights]
        self._powers = [np.zeros_like(weight) for weight in self._weights]
        self._steps = 0

    def step(self, gradients: list[Array], rate: float) -> None:
        self._steps += 1
        rows = zip(self._weights, gradients, self._momenta, self._powers, strict=True)
        for number, (weight, gradient, momentum, power) in enumerate(rows):
            momentum += (1 - _MOMENTUM) * (gradient - momentum)
            if weight.ndim == 2:
                weight *= 1 - rate * _DECAY
            if number % 4 in (0, 3):
                direction = _orthogonalise(momentum + (1 - _MOMENTUM) * (gradient - momentum))
                weight -= rate * 0.2 * max(weight.shape) ** 0.5 * direction
            else:
                power += 0.01 * (gradient**2 - power)
                weight -= rate * momentum / (np.sqrt(power / (1 - 0.99**self._steps)) + 1e-10)
