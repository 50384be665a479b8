"""The local solver's constants.

Lengths are in units of the typical sizes. A value with no source beside it was chosen
on the development half of the problems in `benchmarks/`: CUTEst, Hock-Schittkowski,
Moré-Wild, the disguised problems and the noisy ones.
"""

import math

# Forward differences. The first interval is long enough for outputs of six digits, and
# irrational, so that a linear function's changes do not pass for rounded ones.
FIRST_INTERVAL = math.exp(-7)
INTERVAL_PER_STEP = 1e-3
LONGEST_FORWARD = 0.1
LEAST_EXTENT = 1e-3  # a parameter near zero is resolved as if it were this large

# Wide central differences, and how many steps in a row may fail to gain with them.
WIDE_INTERVAL, NARROWEST_WIDE, WIDEST = 0.2, 1e-4, 1e3
ROUGH_MISSES, PLATEAU_MISSES = 5, 30
LOPSIDED = 1e4  # a probe that rises this much more than its mirror has met a wall

# The line search. Reductions are shares of what the slope promises.
SUFFICIENT_DECREASE = 1e-4  # Nocedal and Wright (2006), section 3.1
STRAIGHT = 0.9  # theirs too: above it, the slope has not changed yet
PAST_KINK = 0.3  # of the best reduction, for which a trial beyond a kink is preferred
# The further gain that is worth another trial, without speculation and with it.
WORTH_A_TRIAL, WORTH_A_ROUND = 0.12, 3.0
MAX_TRIALS, MAX_REFINEMENTS = 12, 2
MAX_CORRECTIONS = 8  # of a step that is taken on trust, and leaves the constraints
LONGEST_STEP = 10.0  # in trust regions

# The trust region. The first lengths are for each coordinate.
FIRST_STEP, FIRST_RADIUS = 0.1, 0.3
LARGEST_RADIUS = 1e12  # to which it grows without a gain
FREE_RADIUS = 1e18  # where it is not to bind at all
GOOD, FAIR = 0.7, 0.25  # of the predicted reduction; about those of Moré (1978)
EXPANSION = 2.5

# Curvature.
POWELL_DAMPING = 0.1  # half that of Nocedal and Wright's procedure 18.2
MAX_SELF_SCALING, MAX_RESHAPE = 6.0, 4.0  # of B, in one step
# The shortest step, in central intervals, that gives a secant; and the same under noise
# while constraints bind.
SHORTEST_SECANT, SHORTEST_NOISY_SECANT = 2.0, 0.2
SQUEEZE = 0.4  # of a conjugate direction that leads into a wall
SLOW_GAIN = 0.2  # of the sum of squares: below it, use the secant term

# Typical sizes. An effect is what a move of one size does, as a share of the residuals.
LEAST_EFFECT, MOST_EFFECT, MOST_OWN_EFFECT = 0.01, 3.0, 100.0
FAINT_EFFECT, CLEAR_EFFECT = 1e-5, 1e-2
OUTGROWN = 1e3  # a ratio of lengths that no longer passes for chance

# Stopping.
DEFAULT_TOL = 1e-12  # of a sum of squares
CANCELLATION = 100.0  # terms over their sum, from which rounding may hide a direction
SWAMPING_POWER = 0.4  # rounding above eps to this power of the misfit may hide one too
STATIONARY, STATIONARY_AFTER_MISS = 10.0, 1e3  # roundings
POOR, MISLED = 0.1, 0.01  # shares to which the line search cut a step
MAX_TROUBLE = 2.0
SCAN_BAND = 100.0  # how far above its level a second difference may lie
MAX_SCAN_ROUNDS, FARTHEST = 12, 1e16
RESTART_DISTANCE, MAX_RESTARTS = 0.1, 3
# Factors of the trust region, at a restart and at each step after it.
CAUTION, RECOVERY = 0.3, 1.02

# Noise that repeats.
RAY_POINTS = 5
MAX_CURVATURE_RATIO = 30.0  # of second differences of opposite signs, on the ray
MOST_DIGITS = 7  # that the smallest change of a printed output is tested for
FLOOR = 1e-4  # of the value's scale: a smaller jump is rounding, and a larger a stair
LEVEL_OVER_NOISE = 30.0  # standard deviations that overturn a stop

# Random noise.
REPEATS = 2  # of the iterate, at each step
NOISY_INTERVAL = 2.7  # times the forward one, for a second difference of 30 deviations
NOISY_INTERVAL_CAP = 0.5  # wider probes lose the shape of a periodic or bounded value
NARROWING, WIDENING = 0.3, 1.5  # of the intervals in one step, while constraints bind
CUT_SHORT = 0.3  # a share of the step that the search took, below which they narrow
NARROWEST_NOISY = 0.03  # an interval whose truncation error misleads no step
ALIGNMENT = 1e4  # the weight of their normals, in turning the probes towards them
CLEAR_OF_NOISE = 10.0  # deviations
GROWING = 2.5  # a change, from one sounding to the next, which is four times as far
LONGEST_SOUNDING = 256.0  # times that cap: how far to look for so clear a change
CLEAR_SLOPES = 1e5  # a significance at which secants can be trusted under noise
RESPONSE = 8.0  # standard deviations, which no two samples of a constant differ by
SIGNIFICANT = 6.0  # the slopes' mean square, over their variance
LEAST_SHRINKAGE = 0.2  # of a step whose slopes may all be noise
AVERAGING = 2.0  # the gain falls as 2/k, which forgives a model that is somewhat off
FORGIVENESS = 0.3  # reversals that a step which keeps its direction takes back
DEVIATIONS = 4  # by which noise widens the tolerance of a constraint
MAX_BARRED = 10  # steps in a row whose trials fail
ENOUGH_AVERAGING = 30  # reversals, for a solve with no budget


# The largest model of the full space: its parameters, and its Jacobian's entries.
MAX_FULL, MAX_JACOBIAN, MAX_CONSTRAINED_JACOBIAN = 1000, 2**22, 2**25
# For a value, and then for residuals: the most parameters that begin in the full space,
# and the probes for each parameter that more of them spend in subspaces first.
ALWAYS_FULL, SUBSPACE_EFFORT = (64, 32), (8, 6)
SUBSPACE, LARGEST_SUBSPACE, SMALLEST_SUBSPACE = 16, 128, 8  # directions
