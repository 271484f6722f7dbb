"""SZ3, ZFP and Blosc on some cells of the frequency response, at csistore's SINR error."""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.bench import Bench, times, watched_compression
from benchmarks.exact import NOISE, Array
from benchmarks.page import table
from benchmarks.samples import errors
from benchmarks.samples.codecs import CODECS, Codec, rounding
from benchmarks.samples.drops import Response, upload_samples
from benchmarks.samples.oracle import exact_sinr
from benchmarks.uses import QUICK_STREAMS, Error, size_of

CELLS, STREAMS = 5, 600
EXPONENTS, SERVING_FACTORS = (0, 0.25, 0.5), (0.1, 0.3, 1)
CLOSE, MOST_STEPS = 0.03, 6  # of the search for an equal error


class Rule(NamedTuple):
    """A link's tolerance is scale sqrt(noise) max(1, s)^exponent, times `serving` if it serves.

    s is its power for each antenna pair, over the noise.
    """

    scale: float
    exponent: float
    serving: float


class Outcome(NamedTuple):
    size: float
    rule: Rule
    errors: dict[str, Error]


class Decoded(dict[tuple[int, int], Array]):
    """Links as (frequency, rx, tx)."""

    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        return self[user, station][samples]


class Search:
    def __init__(self, response: Response, judge: errors.Judge, goal: float) -> None:
        self._serving, self._judge, self._goal = response.drop.serving, judge, goal
        self._links = {}  # as (part, rx, tx, frequency), over the noise's amplitude
        for pair in response.drop.pairs:
            channel = response.link(*pair)["channel"] / math.sqrt(NOISE)
            self._links[pair] = np.stack([channel.real, channel.imag])
        self._powers = {pair: 2 * float(np.mean(x**2)) for pair, x in self._links.items()}

    def best_rule(self) -> Rule:
        """Each is tried twice, and judged by its bytes at the scale that this predicts."""

        def predicted(exponent: float, serving: float) -> tuple[float, Rule]:
            rule = Rule(0.1, exponent, serving)
            for _ in range(2):
                rule = rule._replace(scale=rule.scale / self._excess(self._attempt(rounding, rule)))
            scaled = (x / self._tolerance(rule, pair) for pair, x in self._links.items())
            return sum(rounding(x)[0] for x in scaled), rule

        return min(predicted(*shape) for shape in product(EXPONENTS, SERVING_FACTORS))[1]

    def matched(self, codec: Codec, rule: Rule) -> Outcome:
        """With the scale at which the codec's own output has the error that is the goal."""
        for _ in range(MOST_STEPS):
            excess = self._excess(outcome := self._attempt(codec, rule))
            if abs(excess - 1) <= CLOSE:
                break
            rule = rule._replace(scale=rule.scale / excess)
        return outcome

    def _excess(self, outcome: Outcome) -> float:
        return worst_mean(outcome.errors) / self._goal

    def _tolerance(self, rule: Rule, pair: tuple[int, int]) -> float:
        factor = rule.serving if self._serving[pair[0]] == pair[1] else 1
        return float(rule.scale * max(1, self._powers[pair]) ** rule.exponent * factor)

    def _attempt(self, codec: Codec, rule: Rule) -> Outcome:
        total, decoded = 0.0, Decoded()
        for pair, values in self._links.items():
            size, (real, imag) = codec(values / (step := self._tolerance(rule, pair)))
            total += size
            channel = (real + 1j * imag) * (step * math.sqrt(NOISE))
            decoded[pair] = np.ascontiguousarray(channel.transpose(2, 0, 1))
        return Outcome(total, rule, self._judge.errors(partial(exact_sinr, decoded)))


def worst_mean(found: dict[str, Error]) -> float:
    return max(error.mean for error in found.values())


def run(bench: Bench) -> str:
    service, response = bench.service, Response(bench.drop("clusters").cells(CELLS))
    made = watched_compression(service, dataset := upload_samples(service, response))
    judge = errors.Judge(response, QUICK_STREAMS if bench.quick else STREAMS)
    ours = judge.of_service(service, made.path)
    service.call("DELETE", dataset, 204)
    search = Search(response, judge, worst_mean(ours))
    rule = search.best_rule()
    print(rule, flush=True)
    rows = [["csistore", size_of(made.size), "", *errors.cells(ours)]]
    for name, codec in CODECS.items():
        size, _, found = search.matched(codec, rule)
        rows.append([name, size_of(size), f"**{times(size / made.size)}**", *errors.cells(found)])
    users, links = len(response.drop.users), len(response.drop.pairs)
    dense = size_of(links * response.link(0, 0)["channel"].nbytes)
    what = f"{CELLS} of its cells, with {users} users: {dense}"
    return table([what, "size", "over csistore's", *errors.HEADER], rows)
