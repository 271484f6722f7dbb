"""Two real variables that are one complex array: real and imaginary, or amplitude and phase."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import LazyArray, Slab, as_lazy, joined, loaded
from csistore.formats.inference.polar import from_polar

_PLAIN = {"re": "im", "real": "imag", "r": "i", "Re": "Im", "Real": "Imag"}
_PLAIN_REAL = re.compile(r"(.*[._]|)(re|real|r|Re|Real)|(.+)(Re|Real)")


def _words(pattern: str, letter: str = "") -> re.Pattern[str]:
    """A single letter counts only at an end of a name, or of one of its words."""
    alone = f"|(?<![a-z]){letter}|{letter}(?![a-z])" if letter else ""
    return re.compile(f"(?=({pattern}{alone}))", re.IGNORECASE)


_DEGREES_OR_RADIANS = "deg(?:rees?)?|rad(?:ians?)?"
_AMPLITUDE = _words("(?:amplitudes?|magnitudes?|modulus|ampl?|mag|abs)(?:_?(?:db|lin(?:ear)?))?|db")
_PHASE = _words(
    f"(?:phases?|angles?|ang|arg|ph[ais]?)(?:_?(?:{_DEGREES_OR_RADIANS}))?|{_DEGREES_OR_RADIANS}"
)
_MARKS = (
    (_words("real|re", "r"), _words("imaginary|imag|img|im", "i")),
    (_words("in_?phase", "i"), _words("quadrature|quad", "q")),
    (_AMPLITUDE, _PHASE),
)


class Pair(NamedTuple):
    """Two names that differ only in `words`, and the name that is left without those."""

    names: tuple[str, str]
    words: tuple[str, str]
    whole: str
    polar: bool = False


def plain_pairs(names: Iterable[str]) -> Iterator[Pair]:
    """Names such as H_re and H_im, which can mean nothing else."""
    for name in (known := dict.fromkeys(names)):
        if match := _PLAIN_REAL.fullmatch(name):
            stem, word = match[1] or match[3] or "", match[2] or match[4]
            if (other := stem + _PLAIN[word]) in known:
                yield Pair((name, other), (word, _PLAIN[word]), stem.rstrip("._"))


def likely_pairs(names: Iterable[str]) -> Iterator[Pair]:
    """Names such as Hr and Hi, realH and imagH, I and Q, or CSIamp and CSIphase."""
    names = list(names)
    for first, second in _MARKS:
        others = {rest: (name, word) for name in names for rest, word in _marked(name, second)}
        for name in names if others else ():
            for rest, word in _marked(name, first):
                if rest in others:
                    other, its_word = others[rest]
                    yield Pair((name, other), (word, its_word), _whole(*rest), first is _AMPLITUDE)


def wholes_of(name: str) -> set[str]:
    """What a variable of this name may be called once it is joined."""
    marks = (mark for pair in _MARKS for mark in pair)
    return {_whole(*rest) for mark in marks for rest, _ in _marked(name, mark)}


def _marked(name: str, mark: re.Pattern[str]) -> Iterator[tuple[tuple[str, str], str]]:
    for match in mark.finditer(name):
        yield (name[: match.start(1)], name[match.end(1) :]), match[1]


def _whole(before: str, after: str) -> str:
    after = re.sub("^_?part$", "", after, flags=re.IGNORECASE)
    return (before + after.lstrip("._") if after else before).strip("._")


def is_real(value: Any) -> bool:
    """Whether a variable holds real numbers, itself or in cells."""
    if isinstance(value, str):
        return False
    return all(map(is_real, value.flat)) if value.dtype == object else value.dtype.kind in "iuf"


def can_join(first: Any, second: Any, name: str) -> bool:
    """Whether two variables are real arrays, or cells. Unequal shapes are refused."""
    if isinstance(first, str) or isinstance(second, str):
        return False
    if "c" in (kinds := {first.dtype.kind, second.dtype.kind}):
        return False
    if first.shape != second.shape:
        raise InvalidInputError(
            f"{name} has the shape {first.shape}, but its imaginary part has {second.shape}."
        )
    return kinds <= set("iuf") or kinds == {"O"}


def join(pair: Pair, first: Any, second: Any) -> Any:
    """The complex variable. A fault in it is raised only if it is read."""
    arrays = (x.ravel() if x.dtype == object else [x] for x in (first, second))
    sides = zip(pair.names, pair.words, arrays, strict=True)
    return _combined(first, second, from_polar(*sides) if pair.polar else joined, pair)


def _combined(first: Any, second: Any, combine: Callable[[Array, Array], Array], pair: Pair) -> Any:
    if any(isinstance(x, str) or x.dtype.kind not in "iufO" for x in (first, second)):
        return "not numbers"
    if first.shape != second.shape or (first.dtype == object) != (second.dtype == object):
        return _mismatched(first, second, pair)
    if first.dtype == object:
        cells = (_combined(*x, combine, pair) for x in zip(first.flat, second.flat, strict=True))
        return np.fromiter(cells, object).reshape(first.shape)
    first, second = as_lazy(first), as_lazy(second)
    dimensions = first.dimensions or second.dimensions
    if second.dimensions not in ((), dimensions):
        return _mismatched(first, second, pair, "dimensions")
    if first.fortran != second.fortran:
        whole = loaded(second).T if first.fortran else loaded(second)
        second = LazyArray(first.shape, second.dtype, lambda slab: np.asarray(whole[slab]))
    dtype = np.result_type(first.dtype, second.dtype, np.complex64)

    def read(slab: Slab) -> Array:
        return combine(first.read(slab), second.read(slab))

    return LazyArray(first.shape, dtype, read, first.fortran, dimensions=dimensions)


def _mismatched(first: Any, second: Any, pair: Pair, what: str = "shape") -> LazyArray:
    def refuse(_: object) -> Array:
        raise InvalidInputError(
            f"{pair.names[0]} has the {what} {getattr(first, what)}, but its "
            f"{'phase' if pair.polar else 'imaginary part'} {pair.names[1]} has "
            f"{getattr(second, what)}."
        )

    return LazyArray(max(first, second, key=lambda x: x.size).shape, np.dtype(np.complex64), refuse)
