"""The sentence for each note."""

from pysmpec.core.notes import Code, Note

_SENTENCES = {
    Code.SECOND_STAGE_GUESSED: (
        "In some scenarios the second stage is feasible, but could not be optimised."
    ),
    Code.SECOND_STAGE_BUDGET: (
        "In at least {:,} scenarios, the search for the best second stage ran out of its budget."
    ),
    Code.SECOND_STAGE_UNSOLVED: "In at least {:,} scenarios, none of them converged.",
    Code.SECOND_STAGE_LINEARISED: (
        "The best second stage was sought on straight segments of a curved cost, and then locally."
    ),
    Code.RESPONSE_FAILED: (
        "In some scenarios a solve failed, so the equilibrium may not be the leader's best."
    ),
    Code.LOCAL_SOLVES: "Each scenario's second stage and equilibrium come from local solves.",
    Code.NONCONVEX_TIE_BREAK: (
        "The leader's objective bends the wrong way across what is left to choose in some "
        "scenarios, as a price times a quantity does. So that choice is only known to be locally "
        "the best."
    ),
    Code.RESTART_BUDGET: (
        "The followers may have separate equilibria. The search for them ran out of its budget "
        "after {} of {} starts in each scenario."
    ),
    Code.OPTIMISTIC: (
        "This rests on the optimistic assumption: the followers have other equilibria that are "
        'worse for the leader. Test it with evaluate(problem, result, ties="worst").'
    ),
    Code.TIES_SHARED: (
        "To meet the held constraints, some ties were not broken as suits the objective alone."
    ),
    Code.EARLY_TIE: (
        "The followers' first stage has several equilibria. One counts for all the scenarios, "
        "and a local search chose it."
    ),
    Code.TIES_UNLISTED: (
        "An integer follower has more best answers than were tried, as with identical units. "
        "Another may suit the leader more, or less."
    ),
    Code.NO_IMPLICIT_ENGINE: "The implicit engine cannot work here, as {}.",
    Code.UNCONFIRMED: (
        "The implicit engine could not confirm this point, as happens where the followers are "
        "tied or about to lose their equilibrium, and the extensive form is beyond the budget. "
        'Try engine="extensive", or fewer scenarios.'
    ),
    Code.DIRECT_SEARCH: (
        "Derivatives do not describe this point, so it was tested against nearby decisions."
    ),
    Code.SEARCH_BUDGET: (
        "The search for other local optima ran out of its budget. Doubling starts from 8 doubles "
        "that, and another seed takes another way."
    ),
    Code.NO_SEARCH: (
        "One local solve used up the budget, so no other start was tried. Set starts to try more."
    ),
    Code.STOPPED_EARLY: (
        "The stop came before any point was complete, so it says nothing of the problem."
    ),
    Code.BEST_NOT_ATTAINED: (
        "The best value is approached, but not attained, at a tie that the followers may break "
        "against the leader. So {!r} stops {:.2g} short of it."
    ),
    Code.ONLY_APPROACHED: (
        "The best value is approached, but not attained, since an integer follower changes its "
        "answer there. So {!r} stops about {:.0e} short of it."
    ),
    Code.FAILS_FOR_PESSIMIST: "{!r} fails in some equilibrium of the followers.",
    Code.CHANCE_SEARCHED: (
        "The scenarios in which a chance constraint may fail were chosen by a local search."
    ),
    Code.INTEGERS_SEARCHED: (
        "No neighbouring choice of the integer variables is better. Not all choices were tried."
    ),
    Code.INTEGERS_BUDGET: (
        "The search among neighbouring choices of the integer variables ran out of its budget."
    ),
    Code.INTEGERS_ROUNDED: (
        "A better choice of the integer variables misses the tolerance, by a rounding error at "
        "its size: raise tolerance, or rescale."
    ),
    Code.BOUND_CONTRADICTED: (
        "The solver's bound was discarded, since a feasible point beats it. That is numerical "
        "trouble: give the variables tighter bounds, or better units."
    ),
    Code.BOUND_FAILED: "The solver of the extensive form failed numerically, so nothing is proven.",
    Code.BOUND_INFINITE: "No finite bound was found. Finite bounds on {} may help.",
    Code.BOUND_WITHOUT_SLATER: (
        "The bound may rest on a decision that leaves a Follower no interior (Slater's "
        "condition). Keep the leader's variables away from there, or use linear constraints."
    ),
    Code.GAP_WITHIN_TOLERANCE: (
        "The rest of the gap lies within the solver's own tolerances. Allow a larger gap."
    ),
    Code.GAP_OPEN: "The gap is still open.",
    Code.BOUND_BUDGET: (
        "It is not proven to be the best, as branch-and-cut left the gap open. "
        'With engine="global" that has no budget.'
    ),
    Code.SAMPLE_TIME_LIMIT: "The search on a sample was stopped at half the time limit.",
    Code.SAMPLE_INTEGERS: (
        "The integer decisions were compared on a sample, corrected by all the scenarios."
    ),
    Code.NOT_EVALUATED: "There was no time to judge this decision in all {:,} scenarios.",
    Code.TIES_NOT_SHARED: (
        "No ties were split to meet the held constraints, as the scenarios are lazy."
    ),
    Code.SOLVED_AGAIN: (
        "The followers' first-stage decisions were not kept, but solved again for these scenarios."
    ),
    Code.KEPT: "The followers' first-stage decisions were kept, with their prices.",
    Code.FEASIBLE: "The point is feasible.",
}


def worded(note: Note) -> str:
    return _SENTENCES[note.code].format(*note.details)
