"""The response to a decision: a solver for each kind of block, and the place that joins them."""

from pysmpec.equilibria.bases import Bases
from pysmpec.equilibria.branches import Branches
from pysmpec.equilibria.integers import Integers
from pysmpec.equilibria.newton import Newton
from pysmpec.equilibria.selection import OneByOne
from pysmpec.equilibria.solver import Solver
from pysmpec.equilibria.steps import Steps

#: A block goes to the first that does not refuse it.
SOLVERS: tuple[type[Solver], ...] = (Bases, Branches, Steps, Integers, Newton, OneByOne)
