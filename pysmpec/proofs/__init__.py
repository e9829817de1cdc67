"""Bounds that no decision can beat, for ``engine="global"``."""

from pysmpec.proofs.cells import ByCells
from pysmpec.proofs.extensive import ByExtensiveForm
from pysmpec.proofs.ledger import Prover
from pysmpec.proofs.walls import ByWalls

#: A problem goes to the first that does not refuse it.
PROVERS: tuple[type[Prover], ...] = (ByCells, ByWalls, ByExtensiveForm)
