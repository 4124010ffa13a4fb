"""What the kernel works on.

Two kinds of vector run through it.

    inputs      what each element injects | what else each bus gets | each branch's angle offset
    state       each branch's flow | each island's imbalance | the angle of each update | columns

The state before `Updates.width` is a linear function of the inputs, and those are a linear function
of the columns. A row of the LP is a sparse vector on the state.
"""

from pypsa_gets._solve.kernel.compiled.jit import Floats, IntMatrix, Ints, Matrix, Record

# How a solve ends. FULL asks for larger arrays.
OPTIMAL, CUT_OFF, INFEASIBLE, ISLAND, FULL, FAILED = range(6)

# A row's case is 2·outage + stage, or one of these for the intact grid.
FLOW, BALANCE, BREAKER, PROGRAM = -1, -2, -3, -4

# What a case does to a site.
CLOSE, OPEN, WEAKEN = range(3)

HUGE = 1e9  # stands in for a column's missing bound
TOLERANCE = 1e-7  # by which a limit may be passed
SINGULAR = 1e-8  # of a breaker's stiffness in the untouched grid: what is left of it on a bridge


class Factors(Record):
    """The grid with every breaker closed, at one setting of its reactances."""

    branches: int
    reactance: Floats
    island: Ints  # by bus
    references: Ints  # by island
    element_bus: Ints
    element_branch: Ints  # −1 for a generator, load or the like
    element_sign: Floats
    first_element: Ints  # by bus, and one more
    # A spanning tree, parents first: each bus, its parent, and the branch that leads there.
    tree_bus: Ints
    tree_parent: Ints
    tree_branch: Ints
    tree_sign: Floats
    # The cycles through each branch, by their place before and after the triangular solves.
    cycle_start: Ints
    cycle_in: Ints
    cycle_out: Ints
    cycle_sign: Floats
    # The LU factors of C·X·Cᵀ by column, without their diagonals.
    lower_start: Ints
    lower_row: Ints
    lower_value: Floats
    upper_start: Ints
    upper_row: Ints
    upper_value: Floats
    upper_inverse: Floats
    # Rows of R that are kept. When all slots are taken, the oldest makes room.
    rows: Matrix
    slot_of: Ints
    slot_owner: Ints
    next_slot: int
    diagonal: Floats  # known where a row has been computed
    # The outages of one branch, by that branch.
    outage_of: Ints  # or −1
    softness: Floats  # D
    left: Floats  # the share of the branch that its outage leaves
    usual_angle: Floats  # what opens across the branch when it is lost at its rating
    # By branch: the outages that move it most at their usual angles, and the most of the others.
    strongest: IntMatrix
    strongest_response: Matrix
    weaker: Floats
    loops: Floats  # scratch, as are the next two
    by_bus: Floats
    by_branch: Floats


class Updates(Record):
    """A stack of rank-1 changes to the factors. Each opens, closes or weakens one thing."""

    depth: int
    first_angle: int  # in the state
    width: int
    version: int  # changes with the topology, so that rows know when they are stale
    response: Matrix  # z
    stiffness: Floats  # d
    diagonal: Matrix  # of R′, by depth
    worth: Floats  # after `pull_back`: the effect of one MW more through each breaker
    term_start: Ints  # the vector a
    term_place: Ints
    term_sign: Floats
    member_start: Ints  # the elements on busbar 2
    member: Ints
    site: Ints
    replaced: Ints  # what `in_force` held for that site before
    lone: IntMatrix  # the branches that an update leaves with an open end, or −1
    in_force: Ints  # by site: its update, or −1


class Hour(Record):
    """One snapshot's linear program, without its flows. `offset` completes its cost."""

    offset: float
    lower: Floats
    upper: Floats
    cost: Floats
    quadratic: Floats
    column_branch: Ints  # the branch whose opening holds the column at 0, or −1
    column_outage: Ints  # the outage after which alone it acts, or −1
    term_start: Ints  # what each column adds to the inputs
    term_input: Ints
    term_weight: Floats
    constant: Floats  # by input
    row_start: Ints  # the program's other rows, on the flows and then the columns
    row_place: Ints
    row_weight: Floats
    row_lower: Floats
    row_upper: Floats
    row_branch: Ints  # the branch whose opening lifts the row, or −1
    flow_lower: Floats
    flow_upper: Floats
    limit: Matrix  # after outages: stages × branches
    overload_column: Ints  # by branch, or −1
    size_column: Ints  # the same, where the limit is per unit of a column
    share: Floats  # by element: of the power that an outage takes
    # The sides of the interfaces that hold after outages: the lower and the upper of each.
    side_row: Ints  # its limit on the intact grid, among the rows above, or −1
    side_start: Ints  # two spans for each: its weights on flows, and on what elements inject
    side_place: Ints
    side_weight: Floats


class Cases(Record):
    """The states after outages, as spans of a table of changes."""

    first: Ints  # by case
    last: Ints
    kind: Ints  # by change
    site: Ints
    growth: Floats  # of a weakened branch's reactance
    left: Floats  # of its rating
    member_start: Ints
    member: Ints
    unit_start: Ints  # by outage: the elements that it takes
    unit: Ints
    applies: Ints  # by outage
    lost: Ints  # by outage: its branch, if it is among `Factors.outage_of`, or −1
    has_remedy: Ints  # by outage: curative actions, or controls
    has_controls: Ints
    apart: Ints  # the cases that are followed one by one


class Pool(Record):
    """The rows that have mattered lately: terms·state ≤ bound."""

    count: int
    used: int  # of the terms
    clock: int
    case: Ints
    index: Ints  # a branch, island, site or row of the program; or `branches` + a side
    sign: Floats
    bound: Floats
    is_equality: Ints
    start: Ints
    stop: Ints
    version: Ints
    needed: Ints  # by the clock
    base: Floats  # R between a branch and a lost one, or NaN
    term_place: Ints
    term_weight: Floats


class Basis(Record):
    """As many binding rows as marginal columns. Every other column stands still."""

    size: int
    depth: int  # of the updates that `responses` hold, or −1
    objective: float
    row: Ints
    dual: Floats
    column: Ints
    low: Floats  # the ends of each marginal column's linear piece
    high: Floats
    inverse: Matrix  # marginal columns × binding rows
    responses: Matrix  # of the state to each marginal column
    state: Floats
    inputs: Floats


class Kernel(Record):
    """`kept` is the incumbent's basis, and trials run in `basis`."""

    factors: Factors
    updates: Updates
    hour: Hour
    cases: Cases
    pool: Pool
    basis: Basis
    kept: Basis
    breaker_limit: Floats  # by site
    pivots: int
    pieces: float  # into which a quadratic cost's range is cut
    tableau: Matrix
    # By column.
    lower: Floats
    upper: Floats
    step: Floats  # the length of a piece; 0 for a linear cost
    position: Ints  # in the basis, or −1
    price: Floats  # what the duals add to its cost
    slope: Floats
    # Scratch.
    heap_key: Floats
    heap_column: Ints
    by_row: Floats
    by_column: Floats
    order: Ints
    weights: Floats  # on the state
    other_state: Floats
    effects: Floats  # by input
    other_inputs: Floats
    by_island: Matrix
    across: Floats  # by branch: the angle that opens across it when it is lost
    peaks: Matrix
    found: int  # broken limits, of which the worst become rows
    found_case: Ints
    found_index: Ints
    found_excess: Floats
