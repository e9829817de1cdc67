"""Chooses the leader's integer variables, around a search that takes none."""

from pysmpec.core.clock import Stop
from pysmpec.program.instance import Point
from pysmpec.search.incumbent import stopped
from pysmpec.search.integers.branch_and_bound import by_branch_and_bound
from pysmpec.search.integers.choices import Choices, IntegerSearch
from pysmpec.search.integers.enumeration import by_enumeration
from pysmpec.search.integers.neighbourhood import by_neighbourhood_search
from pysmpec.search.protocol import Answer

#: They run in turn, until one gives the answer.
INTEGER_SEARCHES: tuple[IntegerSearch, ...] = (
    by_enumeration,
    by_branch_and_bound,
    by_neighbourhood_search,
)


class ByIntegers(Choices):
    method = "every choice of the integers if they are few, else branching and then neighbours"

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        program = self.instance.program
        start = program.start[: program.first_stage] if warm is None else warm.first_stage
        first = self.domain.nearest(start)
        try:
            if self.domain.allows(first) or not searches:
                self.attempt(first, warm)
            ends = (search(self, first, warm) for search in INTEGER_SEARCHES if searches)
            found = next(filter(None, ends), None) or self.verdict(first, False)
        except Stop as stop:
            found = stopped(self.verdict(first, False), stop.status)
        return self._answer(found, self.oracle.structure)
