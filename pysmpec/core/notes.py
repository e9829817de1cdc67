"""What qualifies an answer. Logic reads a note's code, and ``results/notes.py`` words it."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple


class Code(Enum):
    # From the lower level.
    SECOND_STAGE_GUESSED = auto()
    SECOND_STAGE_BUDGET = auto()
    SECOND_STAGE_UNSOLVED = auto()
    SECOND_STAGE_LINEARISED = auto()
    RESPONSE_FAILED = auto()
    LOCAL_SOLVES = auto()
    NONCONVEX_TIE_BREAK = auto()
    RESTART_BUDGET = auto()
    OPTIMISTIC = auto()
    TIES_SHARED = auto()
    EARLY_TIE = auto()
    TIES_UNLISTED = auto()
    # From a search.
    NO_IMPLICIT_ENGINE = auto()
    UNCONFIRMED = auto()
    DIRECT_SEARCH = auto()
    SEARCH_BUDGET = auto()
    NO_SEARCH = auto()
    STOPPED_EARLY = auto()
    BEST_NOT_ATTAINED = auto()
    ONLY_APPROACHED = auto()
    FAILS_FOR_PESSIMIST = auto()
    CHANCE_SEARCHED = auto()
    INTEGERS_SEARCHED = auto()
    INTEGERS_BUDGET = auto()
    INTEGERS_ROUNDED = auto()
    # From a bound.
    BOUND_CONTRADICTED = auto()
    BOUND_FAILED = auto()
    BOUND_INFINITE = auto()
    BOUND_WITHOUT_SLATER = auto()
    GAP_WITHIN_TOLERANCE = auto()
    GAP_OPEN = auto()
    BOUND_BUDGET = auto()
    # From lazy scenarios.
    SAMPLE_TIME_LIMIT = auto()
    SAMPLE_INTEGERS = auto()
    NOT_EVALUATED = auto()
    TIES_NOT_SHARED = auto()
    FEASIBLE = auto()
    # From an evaluation of followers who decide early.
    SOLVED_AGAIN = auto()
    KEPT = auto()


#: Some scenario's second stage is feasible, but no solve of it came to an end.
UNFINISHED = Code.SECOND_STAGE_GUESSED, Code.SECOND_STAGE_BUDGET, Code.SECOND_STAGE_UNSOLVED
#: The response to a decision may not be the best there is, so no proof can rest on it.
INEXACT = (
    *UNFINISHED,
    Code.SECOND_STAGE_LINEARISED,
    Code.RESPONSE_FAILED,
    Code.LOCAL_SOLVES,
    Code.NONCONVEX_TIE_BREAK,
    Code.RESTART_BUDGET,
    Code.OPTIMISTIC,
    Code.TIES_SHARED,
    Code.EARLY_TIE,
    Code.TIES_UNLISTED,
)
#: What a search says of its own limits, which a proof makes moot.
LOCAL = Code.SEARCH_BUDGET, Code.NO_SEARCH, Code.INTEGERS_SEARCHED, Code.INTEGERS_BUDGET


class Note(NamedTuple):
    code: Code
    details: tuple[object, ...] = ()  #: The names and numbers that its sentence gives.


Notes = tuple[Note, ...]


def note(code: Code, *details: object, when: object = True) -> Notes:
    """One note, or none."""
    return (Note(code, details),) if when else ()


def has(notes: Iterable[Note], *codes: Code) -> bool:
    return any(each.code in codes for each in notes)


def merged(groups: Iterable[Notes]) -> Notes:
    """Without repeats."""
    return tuple(dict.fromkeys(each for group in groups for each in group))
