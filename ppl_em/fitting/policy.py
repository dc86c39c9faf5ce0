"""The numbers that set how hard the search tries. docs/search.md describes the stages."""

from dataclasses import dataclass

from ppl_em.fitting.partitions import NUM_KINDS


@dataclass(frozen=True)
class SearchPolicy:
    """The search's counts, budgets, margins and sample sizes, grouped by stage.

    Gains, margins and tolerances are in nats of the objective, for all the rows together unless they are `per_row`.
    A model is "numerical" if some of its sites have no closed-form update.
    """

    # --- The sample on which starts are made ---

    # A sample is cut down if a pass over it would compute more cells than this, which take a few milliseconds.
    sample_cells: int = 2**21
    # It is never cut below this many rows, so that a cluster of one row in a thousand has a few.
    least_sample_rows: int = 4096
    # Nor is it cut below this many rows for each component, which place a mean within a tenth of its spread.
    least_rows_per_component: int = 200
    # A covariance matrix needs rows in proportion to its size. So each component gets at least this many rows, times
    # the number of cells that a pass computes for each cell of data.
    rows_per_width_ratio: int = 16
    # Rows are cut only if that leaves at most one in this many, as finishing on all of them has its own cost.
    least_sample_saving: int = 2
    # A row stands for itself if its frequency is over this many times what a row of the sample stands for.
    # Otherwise the chance of sampling such a row would outweigh all the other sampling error.
    frequent_row_factor: int = 2

    # --- Making a start ---

    # Successive starts move the numerical sites from their centre by these shares of their spread, in turn.
    # Small ones suit a model that is fragile far out, and large ones find other optima.
    jitters: tuple[float, ...] = (0.01, 0.3, 0.05, 1.0)
    # A jitter is narrowed by this factor while it makes the log density this many times worse than the centre's.
    # That lets a logit reach about 30, beyond which the link is flat to float64's precision.
    worst_start_factor: float = 10.0
    # A start with no density tries wider jitters, which rise geometrically between these two.
    # A support that covers all the rows may lie several spreads out.
    wider_jitter_range: tuple[float, float] = (0.3, 10)
    # It tries at most this many. Each takes a pass, and must get every bound right at once.
    num_wider_jitters: int = 60
    # Variational numerical sites begin with this share of the spread that their measured curvature suggests.
    # A spread that is too narrow is the safer error, as its draws stay where the density is smooth.
    initial_spread_share: float = 0.5
    # They begin with this share if no curvature has been measured, as a prior's spread may be far too wide.
    unmeasured_spread_share: float = 1e-6

    # --- Restarts on few rows ---

    # A start, or a trial of a split, takes about this many steps at most. With leaps, they show where it is heading.
    brief_steps: int = 30
    # Those steps stop at this tolerance, since distinct optima differ by far more.
    brief_tolerance_per_row: float = 1e-5
    # Objectives are the same if they are within this many times that tolerance, as a brief run stops on weak evidence.
    margin_in_tolerances: int = 10
    # They are also the same within this margin, which changes a likelihood by 1%.
    least_margin: float = 0.01
    # Fixed draws treat the components a little differently, so a variational bound moves with their order.
    least_margin_with_draws: float = 0.1
    # The margin is wider still under a pilot's few draws.
    least_margin_with_rough_draws: float = 1.0
    # Few rows have many optima, and a pass costs little, so up to this many starts are made.
    most_starts: int = 24
    # Numerical updates are slower, and get fewer starts.
    most_numerical_starts: int = 12
    # A model with no clusters gets up to this many starts, unless it is conjugate and needs only one.
    most_starts_without_clusters: int = 8
    # Prototypes are swapped one at a time, which ends at many local optima, so they get this many starts.
    prototype_starts: int = 8
    # The budget of work cannot end the search before this many starts have survived: one of each of the first kinds.
    least_starts: int = 3
    # The search stops once this many starts agree, which is enough for the kinds of partition to take turns.
    agreeing_starts: int = NUM_KINDS
    # A numerical model whose best start will be mended needs only this many to agree.
    agreeing_numerical_starts: int = 4
    # Most models with latents or counts, and no clusters, have one optimum, so only this many need agree.
    agreeing_starts_without_clusters: int = 2
    # Each start that ends elsewhere shows that there are other optima, and calls for this many more that agree.
    extra_starts_per_disagreement: int = 2

    # --- Budgets of work, which is counted in evaluations of the bound so that the same key gives the same fit ---

    # The starts together may take this much work, which is about a second.
    work_for_starts: int = 1200
    # The winner's optional moves may take a third as much, as most of them find nothing.
    work_for_moves: int = 400
    # The loop is compiled once the starts that are sure to come would take this much work. With the finishing that
    # such a search needs, that is about as long as compiling takes.
    work_for_the_loop: int = 200
    # The compiled loop takes at most this many starts at a time, so that the budget is looked at between batches.
    most_starts_in_a_batch: int = 8
    # Calling compiled code from Python costs as much as computing this many cells of the slots.
    cells_per_evaluation: int = 8_000
    # A pass is vectorized over the rows, so this many of its cells cost as much as one cell of the slots.
    pass_cells_per_slot_cell: int = 40

    # --- Restarts on many rows ---

    # From this many rows in the sample a pass is dear, so a few starts are made and mended.
    many_rows: int = 4096
    # A pass is cheap if it computes at most this many cells, which take under a millisecond.
    cheap_pass_cells: int = 2**19
    # Each start takes plain steps until one gains less than this. By then few rows change their component.
    rough_tolerance_per_row: float = 3e-3
    # These are the least and the most starts where a pass is dear. It takes two to agree.
    dear_starts_range: tuple[int, int] = (2, 4)
    # Where a pass is cheap, there is time for the kinds of partition that find what k-means cannot see.
    cheap_starts_range: tuple[int, int] = (NUM_KINDS, NUM_KINDS + 2)
    # At most this many starts are made, counting those that fail, so that each kind gets a second chance.
    most_starts_with_failures: int = 2 * NUM_KINDS
    # Where a pass is dear, only this many of each round of k-means partitions are used, the tightest first.
    # The looser ones are in units that do not suit the data.
    partitions_per_round: int = 2
    # Two mended runs agree if their objectives are this close, which is far less than a misplaced component costs.
    negligible_gap_per_row: float = 5e-4
    # Two runs' labels are compared only if their objectives are within this many rough tolerances.
    # A wider gap shows that they differ in something else, such as their tails.
    near_in_rough_tolerances: int = 3
    # Two runs divide the rows alike if they give this share of the rows the same component. The rest lie on borders.
    same_share: float = 0.98
    # Each component must also have this share of its rows in one of the other run, or a small one could be missed.
    same_share_of_each: float = 0.8

    # --- Mending and other moves ---

    # A run on many rows is mended at most this many times in a row, as a trial can also gain by plain steps alone.
    most_moves: int = 30
    # A cut is refined by at most this many steps of EM between its halves. Each takes two fits and three passes.
    split_refinements: int = 3
    # Refining a cut seldom adds more than this to its gain, so a cut that is further from paying is left.
    refinement_gain_per_row: float = 0.05
    # A component that is merged can also give up under this share of its rows, which hardly changes the merge.
    small_split_share: float = 0.1
    # If the starts disagree, this many swaps are tried at random once none promises a gain.
    # That is two of each kind for each of the cheapest merges.
    random_swaps: int = 8
    # A swap whose gain cannot be priced takes a whole trial, so only this many merges and splits are combined.
    unpriced_choices: int = 2
    # This many of a grouped model's most doubtful units are each tried in their next best component, at a trial each.
    moved_units: int = 12
    # Those units are found with these log odds on each label, under which no component fits its own units closely.
    blurred_log_odds: float = 1.0
    # Each pair of labels takes a trial where there are `rows` sites, so they are swapped for up to so many components.
    most_components_to_swap: int = 5
    # A logarithm or a logit is far out at this distance from its centre, where its slope has fallen 20,000-fold.
    far_coordinate: float = 10.0
    # A component with no more rows than this is empty, and its place in the order does not matter.
    empty_component_rows: float = 0.01
    # After a component is emptied, the others get this many steps to close up. The bound falls at first.
    pruning_steps: int = 15
    # The M-step takes this many sweeps after labels are reordered or a component is emptied, as the old state is far.
    sweeps_after_move: int = 4

    # --- Pilots ---

    # Up to this many cells in a pass under all the draws, compiling a pilot takes longer than it saves.
    most_cells_without_pilot: int = 2**15
    # This many of a pilot's best runs go on under the user's own problem, which may rank them otherwise.
    pilot_runs_continued: int = 2
    # A run takes this many steps to settle when it passes between problems: after a pilot, or before a trial on
    # the sample goes on to all the rows.
    handover_steps: int = 4

    # --- Finishing ---

    # This many of the best distinct starts on few rows are settled, since a slow one may yet overtake.
    finalists: int = 4
    # Numerical updates are slower, and get fewer finalists.
    numerical_finalists: int = 2
    # A finalist is settled with up to this many steps, which is three times a start's.
    finalist_steps: int = 3 * brief_steps
    # A finalist's tolerance is this many times tighter than a start's. Mending goes as far below the sample's error.
    tightening: int = 10
    # A run's pace is its largest gain in this many of its latest steps, which span a few leaps.
    pace_steps: int = 9
    # A sample of 16,384 rows seldom misjudges the difference between two fits by more than this.
    sampling_error_per_row: float = 0.01
    # This many of the sample's best runs are compared by one step on all the rows, which the sample may misjudge.
    runs_compared_on_all_rows: int = 3
    # A move on all of many rows must gain this much. Less is no evidence for other clusters.
    least_gain_on_all_rows: float = 1.0

    # --- The survey of all the rows ---

    # The worst rows number this many times what a row of the sample stands for, to hold a cluster that it missed.
    worst_rows_factor: int = 8
    # These are the least and the most of those rows. The most keeps them from swamping the sample.
    worst_rows_range: tuple[int, int] = (256, 4096)
    # At most one row in this many is taken for being in doubt, or steps on them would save little.
    least_doubtful_saving: int = 5
    # The rows that are not taken may hold this share of the doubt, which is then the error of a forecast.
    doubt_left_out: float = 0.005
    # A row's component is certain if its log joint leads the next by this much, which is odds of 8,000 to 1.
    certain_lead: float = 9.0

    # --- Steps on the rows that are in doubt ---

    # The first round is solved as if its forecast would have this relative error. Later ones know their own.
    first_forecast_error: float = 0.1
    # Beyond this relative error in a forecast, the rounds are no quicker than accelerated steps.
    worst_forecast_error: float = 0.2


POLICY = SearchPolicy()
