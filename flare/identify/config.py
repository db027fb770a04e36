"""The tolerances and sizes of the search, each with its reason. Errors are relative: 0.01 is 1 %."""

# --- What a trial may cost. A round takes what costs less than `ROUND_SPREAD` times its cheapest.
# `LAST` is for polishing, which is wasted on a candidate that another family is about to beat.
QUICK, USUAL, LONG, LAST = 1.0, 10.0, 100.0, 1000.0
ROUND_SPREAD = 10.0
# A family that never stops proposing must not keep the search going for ever.
MOST_ROUNDS = 200
# A family that is behind gets this many rounds of long fits in a row that do not lower its own cost by `HEADWAY`. That
# holds once the leader's error is below `BEYOND_LINEAR` of a linear model's: before, a gain may come late and at once.
PATIENCE, HEADWAY, BEYOND_LINEAR = 2, 0.15, 0.5
# Where screening, simplifying and cross-validation end, as shares of the time limit. The rest is for the final fit.
SCREENING_SHARE, SIMPLIFYING_SHARE, FOLDING_SHARE = 0.6, 0.8, 0.87
# Seconds that a trial gets after its deadline to hand in what it has, before its process is ended.
GRACE = 4.0

# --- Selection. Penalties are added to the logarithm of the error, so 0.05 is worth about 5 % of it.
# For each thing that makes a model less handy: a network that sees the input, a long window, or a held input.
HANDICAP_PENALTY = 0.03
# Learned coordinates must be clearly better than the engineer's own variables.
LATENT_PENALTY = 0.1
# For blowing up in the stress test at all, and further for doing so in every run of it.
BLOW_UP_PENALTY, BLOW_UP_SHARE_PENALTY = 0.3, 0.7
# Errors are taken to depend on each other for at most this many paces, which is half a period.
MEMORY_PACES = 3.14
# A linear model can follow any one step or lap. Where validation shows no other motion, a nonlinear one pays this much
# over the number of paces that were recorded: it must halve the error on a step test, and gain 8 % on 20 periods.
NONLINEAR_PENALTY = 10.0
# A nonlinear model that pays more than this for lack of evidence does not end the search, however small its error.
UNPROVEN = 0.2
# A difference in cost within the standard error of the validation may be chance. It is taken to lie in this range.
CHANCE = (0.03, 0.15)
# A nonlinear model, however short, may err by at most this factor more than the best linear one.
LINEAR_MARGIN = 1.01
# The most that pruning is expected to lower a cost, and how many candidates within that reach are pruned.
IN_REACH, FINALISTS = 0.3, 3
# The other equations that a run keeps, along the curve of error against size.
ALTERNATIVES = 5
# A candidate that only adds terms to another is pruned too if it cuts the error by this factor.
WORTH_MORE_TERMS = 0.95
# The final fit has seen more data, so it stands unless its validation error is higher by this factor.
FINISH_MARGIN = 1.2
# A fit that has seen the validation data should do better there, unless it minimises another error than the free run's.
REFIT_MARGIN = 1.05
# A mode lasts if it decays by fewer factors of e than this within the longest recording. A last fit may not make one
# last that decayed twice as fast.
LASTING = 0.4
# Linear modes decay by at least so many, unless the data shows that they last.
DECAYING = 1.0
# It does if making them decay raises the training error by more than this factor.
SHOWS_LASTING = 1.05
# A fit whose training error passes this multiple of the best validation error is given up, unless it is within
# `NEAR_GOAL` times `enough`: there the last digits come slowly.
ABORT_FACTOR, NEAR_GOAL = 1.5, 10.0
# Under feedback, a linear model can lower its error by the first factor by learning the controller, and a nonlinear
# one by the second. A model that allows for the feedback gets the second only if it stands against the linear ones.
FEEDBACK_BIAS = (2.0, 10.0)
# An equation with a larger error has missed the point, and is nothing to build on.
POOR = 0.3
# With a larger error a model forecasts nothing, and so is no rival of one that shows the forcing to be random.
UNFORECAST = 0.7
# Free runs cannot rank models of a chaotic or unstable system. Short ones do instead if no free run is better than
# `FREE_RUN_FAILS`, while the best short error is below `SHORT_RUN_WORKS` and `SHORT_RUN_GAIN` of the free winner's.
FREE_RUN_FAILS, SHORT_RUN_WORKS, SHORT_RUN_GAIN = 0.2, 0.15, 0.5

# --- Validation.
# Free runs are as long as the recordings, up to this, since drift and slow states show only over long ones.
LONGEST_STRETCH = 12_000
# The number of stretches, which overlap where data is short so that no single first state decides, and their samples.
STRETCHES, VALIDATED_SAMPLES = (8, 24), 100_000
SHORT_RUNS = 48
# A few validation stretches are a lottery. With fewer paces than this, free runs of the training data get this share of
# the say, as in Efron's .632 estimator.
SCARCE_PACES, TRAINING_SHARE = 100, 0.368
# Scarce data of at most so many samples is also cross-validated. With the validation data, the folds are quarters.
FOLDS, FOLDED_SAMPLES = 3, 10_000
# There, a winner whose errors are this many times those of the reference is out. After so many, the reference stands.
FOLD_MARGIN, CONTENDERS = 1.05, 3
# A candidate with this many times the error of another has no chance. No single fold counts for a larger factor.
FAR_BEHIND = 3.0
# A stretch repeats an earlier one if its inputs and responses differ by less than this share of their motion. Shorter
# ones than so many paces, or samples, can match by chance.
ALIKE, REPEAT_PACES, REPEAT_SAMPLES = 0.3, 6, 30
# Whole recordings are folds, and validation data is evidence, unless less than this share of the motion is new.
MOSTLY_NEW = 0.75
# Residuals count as noise while their autocorrelation at these lags stays below this, and the error below the last.
WHITE_LAGS, WHITE_CORRELATION, LOUDEST_NOISE = (1, 2, 3, 5, 8), 0.1, 0.25
# Each of this many leading modes must pass alone, since the noise of many channels would hide what is left in a few.
WHITE_MODES = 6
# The stress test enlarges inputs and first states by these factors. A run has blown up once a state is this many
# training ranges away, which an integrator under a larger input does not reach.
STRESS_INPUT, STRESS_STATE, BLOWN_UP = 1.5, 1.2, 30.0
# Scarce data shows less of where forecasts will go, so there the first states are enlarged by this factor.
STRESS_STATE_IF_SCARCE = 2.0
STRESS_SAMPLES = 2000

# --- The data that fits work on.
TRAINING_SAMPLES, VALIDATION_SAMPLES = 100_000, 30_000
# Linear models are cheap, and see slow modes only in long segments: their length, and the samples to fit and start on.
MODAL_LENGTH, MODAL_SAMPLES, SUBSPACE_SAMPLES = 3000, 36_000, 60_000
# Linear models of up to this many states are cheap enough to be given nonlinear terms.
SMALL_ORDER = 8
# The default of `enough`. With few channels the last digits are cheap, and benchmarks are decided by them.
ENOUGH, ENOUGH_FOR_FEW, FEW_CHANNELS = 2e-3, 5e-4, 3
# The paper's window. A longer one is used only where it pays, and with at most this many taps.
SHORT_WINDOW, MOST_TAPS = 5, 800
# Where validation took more than this share of the data, the chosen equation is fitted to all of it.
WORTH_REFITTING = 0.15
# An input is a staircase if this share of its steps is zero.
STAIRCASE = 0.45

# --- Straightening. A misfit is a chi-squared for each residual, and so 1 at the noise.
# What a term must gain in chi-squared. It is the best of hundreds, and the read-out is not exact.
TERM_PRICE = 25.0
# A law leaves only noise below the first misfit, and clearly more above the second. Above the third it is no start.
AT_NOISE, ABOVE_NOISE, HOPELESS = 1.3, 2.0, 20.0
# So many laws are fitted by shooting, if they are within so many prices of the best. Shooting can tell them apart.
SHOT_LAWS, SHOOTING_REACH = 4, 3.0
# A twin fits within so many prices, which allows it one more term. An affine map misses its coordinates by this share.
TWIN_REACH, OTHER_FORM = 1.5, 0.03
# The shorter laws that show what the winner's terms are worth.
SHORTER_LAWS = 2

# --- Shooting through an observation.
# What a fitted number counts for, in terms.
CONSTANT_SIZE = 0.25
# The leading modes that a decoder is compared with. Channels with holes cannot be compressed, so some of them are.
COMPARED_MODES, COMPARED_CHANNELS = 16, 128
# A residual that stands out from its neighbours by this many standard deviations starts to lose weight, and at twice as
# many has none. Normal noise does so once in 2,000 samples.
SPIKE = 3.5
# Up to so many channels, each is written out as an expression in the states.
WRITTEN_CHANNELS = 32
# Below this error, or this share of a linear model's, the responses count as explained, and no view is searched.
EXPLAINED, EXPLAINED_SHARE = 0.01, 0.1

# --- Growing elements on a body.
# It comes before the long searches, which it often spares.
GROWING = 30.0
# The data: so many paces of the response, within these numbers of samples, in pieces of so many first horizons.
GROWING_PACES, GROWING_SAMPLES, GROWING_HORIZON = 200, (2500, 12_000), 4
# What each element, state, curved decoder or feed-through must take off the logarithm of the training error, since
# on measured data a little of everything helps. A further state for the decoder to read, or a hold, costs this share.
ELEMENT_PRICE, READING_SHARE = 0.025, 0.3
# A move is tried if it promises to take this share off the squared error. So many of the best elements race.
PROMISING, RACED_ELEMENTS = 0.08, 4
# Bounds on the work: moves, elements, places of one kind in series, directions of a force, and states of a body.
MOST_MOVES, MOST_ELEMENTS, MOST_PORTS, MOST_DIRECTIONS, MOST_BODY_STATES = 9, 4, 4, 8, 10
# With more unknowns than this, growth ends at a move that leaves more than the second share of the error. Many small
# gains mean a nonlinearity that is spread out, which is no element.
LARGE_BODY, LARGE_GAIN = 30, 0.7
# It also ends where a curved decoder reads more states than this, since that decoder only mimics further ones.
MOST_CURVED_STATES = 6
# Another family's equation serves as a body up to so many terms. Each is a constant of every later fit.
MOST_BODY_TERMS = 48
# Directions whose signals correlate this much end in the same fit.
SAME_DIRECTION = 0.97
# The orders of a first body. The smallest is taken whose error is within this factor of the least, since further modes
# only mimic the elements. Higher orders than the last can mimic a dead time, so they are not scanned for one.
BODY_ORDERS, KNEE, MOST_SCANNED_ORDER = (1, 2, 3, 4, 6, 8), 1.15, 4
# Segments begin so many dead times into their recording, as the input before it is not known.
DEAD_TIME_ROOM = 1.3
# The longest Runge-Kutta step at the start, in radians of the fastest mode.
LONGEST_STEP = 0.6
# A decoder that is solved for at every step has at most so many features. Curvature, feed-through and reading the
# elements' states must each take this off the logarithm of its error, or they would cover up a missing element.
DECODER_FEATURES, DECODER_PRICE = 64, 0.08
# The coefficients of a fitted curve.
CURVE_SIZE = 12
