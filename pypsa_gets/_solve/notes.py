"""What a solve must say about itself."""

TIME_LIMIT = "The time limit ended the solve before it proved the answer optimal."
NO_TIME_TO_SEARCH = "The time ran out before any action was tried."
BY_HIGHS = "The kernel could not solve some snapshots, so HiGHS did."
NOT_FOR_THE_KERNEL = (
    "No topology was searched, since your own constraints change the flows in a bus balance, or "
    "make it an inequality. Use topology_method='milp'."
)
SEARCH_SKIPPED = "Numerical trouble kept the search from starting at the best point known."
TRIALS_FAILED = "Some trials ended in numerical trouble, and counted as no improvement."
NO_RELAXATION = "The relaxation was not solved, so it gives no lower bound."
HELPER_LOST = (
    "A helper process was killed, perhaps for lack of memory. The solve went on without it."
)
UNPROVEN_BASELINE = (
    "The baseline is the best dispatch found for the untouched grid and no proven optimum, so the "
    "saving may be overstated."
)
PRICES_BY_WINDOW = (
    "The last dispatch was solved in windows, with storage levels and shares of caps held at their "
    "ends. So are the prices."
)
FROM_SOLUTION = (
    "Capacities, commitment and storage schedules are held as the network's results had them, in "
    "the baselines too. The lower bound leaves them free."
)
GUESSED_BIG_M = (
    "Nothing limits the power of some branch or unit that can be switched or steered, so the "
    "mixed-integer problem rests on a guessed limit, and its bound is withheld. Give it a rating."
)
NO_SHORT_TERM = (
    "The short-term ratings are no higher than the long-term ones, so curative actions cannot "
    "help. Pass `short_term` to `set_emergency_ratings` (--short-term-rating)."
)
BOUND_WITHDRAWN = (
    "A lower bound lay above the cost of a valid operating point, so it is withdrawn. Look for "
    "extreme numbers in the network or loose solver tolerances."
)
