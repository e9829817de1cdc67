"""The sizes and budgets that choose how we compute, and never what an answer means.

They are no options. Tests shrink them, so that small problems take the paths of large ones.
"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(slots=True)
class Settings:
    sample_scenarios: int = 2**17  #: The most lazy scenarios that a search works on.
    chunk_scenarios: int = 2**18  #: The most lazy scenarios that one task works on.
    gathered_entries: int = 2**25  #: Of lazy scenarios, for a method that needs them together.
    correction_rounds: int = 40  #: The most passes that correct a sample.
    drawn_entries: int = 2**21  #: The numbers that one task draws.
    file_bytes: int = 500_000_000  #: The largest text file or unpacked workbook.
    regret_scenarios: int = 200  #: In which a certificate solves the followers again.
    restart_effort: float = 1.5  #: For more starts of Newton's method, in 256 scenarios.
    dear_operations: float = 1e7  #: In a Newton step. From this many on, sweeps are worth saving.
    many_pairs: int = 500  #: With so many, a smoothed optimum is judged by its objective.
    #: A linear follower whose bases recur shares them, up to so many variables times parameters.
    shared_basis_entries: int = 15_000
    basis_cache_entries: int = 2**24  #: In the maps of one block's shared bases.
    many_decisions: int = 24  #: A leader with more variables gets large neighbourhood search,
    neighbourhood_effort: float = 36.0  #: with this budget.
    tree_effort: float = 30.0  #: That a default solve gives to branch-and-cut.
    extensive_variables: int = 2000  #: A larger two-stage program is decomposed.
    flat_variables: int = 12_000  #: With more, followers who decide early are decomposed.
    #: An integer follower's points are all tried, up to so many times its coefficients.
    listed_entries: int = 200_000
    many_scenarios: int = 5000  #: From so many on, its cuts come from shared bases if they can.
    portion_nodes: int = 40_000  #: In the expressions that are differentiated at once.
    part_scenarios: int = 2**17  #: A Dask cluster gets a spare part for each so many.
    seconds_between_bounds: float = 0.5  #: As progress shows them.
    seconds_between_polls: float = 1.0  #: Of a Dask cluster, for who is there.
    seconds_for_workers: float = 60.0  #: That an empty cluster has to get one.
    system_root: Path = Path("/")  #: Under which ``proc`` and ``sys`` tell the limits on memory.


SETTINGS = Settings()
