"""The numbers that set how hard the search of a marginal likelihood tries. docs/search.md describes it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClimbPolicy:
    """The search's counts and margins, grouped by stage. Margins are in nats of the objective."""

    # --- Making a start ---

    # The first start lies this share of its spread from the centre. Loadings that were all zero would sit on a saddle.
    jitter: float = 0.1
    # If it has no density, the positive sites are multiplied by the exponential of each of these in turn.
    # They cover data in units from 1e-9 to 1e9 of the priors'.
    log_factors: tuple[int, ...] = (0, 2, -2, 5, -5, 10, -10, 20, -20)
    # The positive sites are then rescaled together at most this often. The steps double, so that crosses float64.
    most_rescalings: int = 30

    # --- Climbing ---

    # No constrained coordinate moves further than this in one step, as the surface may be flat beyond.
    longest_log_step: float = 2.0
    # A measured curvature serves this many steps, or one for each coordinate. That is as long as measuring it takes.
    fewest_updates: int = 12

    # --- Restarts ---

    # Tops are the same within this margin, which changes a likelihood by 1%. A smaller fall is no fall.
    margin: float = 1e-2
    # The search stops once two starts have reached the best top, or after this many, as more tops than that are rare.
    most_starts: int = 6
    # A field that takes more multiplications than this gets one start, as so many data seldom leave a second top.
    work_of_a_cheap_fit: float = 1e8

    # --- Plateaus, where a variance has all but vanished ---

    # A real coordinate is scanned if its scale has grown by this factor since the start, as it does when it runs off.
    widening: float = 30.0
    # A logarithm or a logit whose standard error is over this has no say in the likelihood.
    level_scale: float = 10.0
    # A scan takes at most this many of the longest steps, which cross ten powers of ten.
    most_scanned: int = 12
    # It has left the plateau once it has fallen this far, which is two standard errors.
    clear_fall: float = 2.0
    # A climb leaves at most this many plateaus. Each frees one variance, and few are stuck at once.
    most_plateaus: int = 5


POLICY = ClimbPolicy()
