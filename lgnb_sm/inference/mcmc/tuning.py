"""The constants of the sampler for models without effects. They set its speed, never its target.

An efficiency is a proposal's effective sample size over its size. Work is as in ``work.py``.
"""

#: Above this many rows a draw is dear: the pilot is smaller, and no mixture is learned.
MANY_ROWS = 5000
#: Draws in a pilot, on few rows and on many. They fix an efficiency to about a tenth of itself.
PILOT, SMALL_PILOT = 1000, 200
#: At a good efficiency nothing else repays its cost. At a poor one chains stick for long.
GOOD, POOR = 0.5, 0.2
#: Below this efficiency, a proposal in many dimensions is never accepted.
USELESS = 0.02

#: Beyond this many parameters the draws are too few to fit a mixture's covariances. That is also
#: where quadrature for every gradient gets dear enough to want a surrogate.
FEW_PARAMETERS = 16
#: Times that a mixture may be learned, and its rounds the first time and later.
LESSONS, FIRST_ROUNDS, LATER_ROUNDS = 2, 7, 2
#: The work of one round, and the fewest and most draws in it.
ROUND_WORK, ROUND_DRAWS = 8e4, (700, 2500)
#: The share of a run's work after which there is no more learning.
LEARNING_SHARE = 0.3
#: What an effective draw by local moves costs: an overhead, and so many points scored.
LOCAL_OVERHEAD, LOCAL_POINTS = 4000, 30
#: Row evaluations that cost as much as a round of local moves, and so go to independence steps.
ROWS_FOR_A_ROUND = 1500

#: An ARD coefficient within this many sds of zero can reach its prior's spike.
SPIKE_REACH = 5
#: Its sd over the spike's width: from the first it gets jumps, and from the second local moves.
SPIKY, SHARP = 2, 6
#: Jumps in one round, which bounds its cost in a wide model.
SPIKE_JUMPS = 6

#: A trajectory's length in posterior sds, its most steps, and the range of their size.
PATH_LENGTH, MOST_STEPS, STEP_RANGE = 2.0, 40, (1e-3, 1.2)
#: How fast step sizes adapt in each third of the warm-up.
ADAPTATION = (0.3, 0.15, 0.06)
#: Below this step size, the surrogate's gradient may be to blame, and is given up.
SURROGATE_STEP = 0.1
#: Proposals for the dispersion, and Hamiltonian steps, in one surrogate transition.
SURROGATE_PROPOSALS, SURROGATE_STEPS = 16, 3
#: The rate of success below which it is given up, and the share of rounds that keep the plain moves
#: in case it errs in a tail.
SURROGATE_SUCCESS, PLAIN_SHARE = 0.6, 0.1

#: Independence steps, or rows, for each draw between Gibbs sweeps, which are dear and mix slowly.
STEPS_FOR_A_SWEEP, ROWS_FOR_A_SWEEP = 25, 2500
