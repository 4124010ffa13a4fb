"""The numbers that steer the solve. They bear on speed and on the cost found, never on validity.

Work is counted in trials, so that a run without a time limit repeats exactly. A trial is one solve
of an hour on the kernel.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Without a time limit: the trials for one hour of a grid with so many branches. They fall with
    # the size of the grid and with the length of the run, down to the least.
    trials: float = 60_000
    trials_at_branches: int = 200
    least_trials: float = 500
    # Where the bound is tight but this far away, one hour is searched up to so many times more.
    wide_gap: float = 0.02
    further_searches: int = 8

    # A step of the descent ranks about so many candidates, at most so many of them at one site.
    ranked_at_once: int = 16_000
    ranked_per_site: int = 192
    listed_per_site: int = 8192  # a substation with more splits offers a sample of them
    listed_in_all: int = 150_000
    ranking_rows: int = 256  # binding limits whose relief is priced
    guard_rows: int = 40  # limits that bound lately, whose excess is priced
    ranking_trials: float = 25  # what a ranking counts as
    # It tries the best until so many in a row fail, at most so many of them at one site.
    failures: int = 40
    tried_per_site: int = 8
    remedies_tried: int = 12
    # Each ranking draws two numbers between these: the share of a flow whose relief counts, and the
    # price of a new excess as a share of the mean price of congestion.
    relief: tuple[float, float] = (0.002, 0.6)
    caution: tuple[float, float] = (0.03, 5.0)
    curative_caution: tuple[float, float] = (0.05, 1.0)

    # A round undoes up to so many actions, or with this chance forces one, and descends again.
    most_undone: int = 6
    forcing: float = 0.3
    least_recovery: float = 0.08  # of what the undoing cost, that a step must win back
    # A worse topology is accepted as in annealing, at this share of the saving, or of what is left
    # to save, for each action.
    temperature: float = 0.15
    rounds_to_restart: int = 100

    favourites: int = 20  # topologies of other hours that each hour is offered
    # With less than these seconds an hour, all hours first get so many of those.
    hurried_seconds: float = 0.02
    first_favourites: int = 4

    # With so many seconds, spare cores search too, and all start again from the best so many times.
    seconds_for_helpers: float = 4.0
    legs: int = 3

    # A proof is tried where it may end in time. A MILP's reach grows with the root of the time.
    enumerated_in_a_second: float = 15_000  # trials
    binaries_in_a_second: float = 80
    few_directions: int = 60  # binaries of VIDs, beyond which sign flips are far faster than a MILP
    seconds_for_copies: float = 2.0  # an hour must have, for the bound with copies of the flows

    largest_whole: int = 20_000  # coefficients of a tied LP that is solved whole after each change

    # Under limits that tie the hours: the trials for a horizon of one hour, in each stage, and the
    # hours of a long horizon on which its standing topologies are sought.
    schedule_trials: float = 10_000
    sample_hours: int = 600


SETTINGS = Settings()
