"""The lower level: a solver for each kind of block, and the oracle that joins them."""

from pysmpec.equilibria.breakpoints import Breakpoints
from pysmpec.equilibria.integer.solver import IntegerFollowers
from pysmpec.equilibria.mip import MixedIntegerRecourse
from pysmpec.equilibria.newton.solver import Newton
from pysmpec.equilibria.nlp.solver import LocalNlp
from pysmpec.equilibria.parametric.branches import Branches
from pysmpec.equilibria.parametric.solver import Bases
from pysmpec.equilibria.simplex.solver import OwnBases
from pysmpec.equilibria.solver import EquilibriumSolver

#: A block goes to the first that does not refuse it.
SOLVERS: tuple[type[EquilibriumSolver], ...] = (
    IntegerFollowers,
    OwnBases,
    Bases,
    Branches,
    Breakpoints,
    MixedIntegerRecourse,
    Newton,
    LocalNlp,
)
