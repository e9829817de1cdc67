"""Why a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """Why a solve ended. Each member equals its name in lower case."""

    #: Feasible on the original problem, and no step nearby improves it. `Result.gap` says
    #: how far it is proven to be the best.
    CONVERGED = "converged"
    #: No feasible point was found. The message says whether it is proven that there is none.
    INFEASIBLE = "infeasible"
    #: The objective kept improving along feasible points that grew without limit.
    UNBOUNDED = "unbounded"
    #: The schedule, or Ipopt's iterations, ran out first.
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    #: Ctrl-C.
    INTERRUPTED = "interrupted"
    #: Numerical trouble, such as an expression that is undefined at the start.
    FAILED = "failed"


#: The endings that come from outside.
STOPS = (Status.TIME_LIMIT, Status.INTERRUPTED)
