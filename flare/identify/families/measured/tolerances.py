"""The tolerances and sizes of the family `measured`, each with its reason."""

# --- Where the family takes part. More columns are a field seen through many sensors, and no state that anyone reads.
MOST_COLUMNS, MOST_STATES, MOST_INPUTS = 10, 12, 12
# Up to this many columns, a fit takes about a second.
FEW_COLUMNS = 4
# With this many columns for each estimated dimension, learned coordinates are the likelier reading, and go first.
SENSORS_FOR_EACH = 3
# The share of a column's motion within a window that the weak form may leave unexplained beyond the noise. More than
# that, and the columns are plainly not a state.
UNEXPLAINED = 0.3
# The variance of the noise is known to about this factor.
NOISE_MARGIN = 1.5

# --- The data. Terms are chosen on about this many samples, and the final fit has the second number.
SAMPLES, FINAL_SAMPLES = 6400, 30_000
# A segment lasts this many paces of the slowest column, within these numbers of samples.
SEGMENT_PACES, SEGMENT_LENGTHS = 32.0, (128, 1600)
# The widths and the degree of the Savitzky-Golay filters, of which cross-validation picks one for each column.
SMOOTHING_WIDTHS, SMOOTHING_DEGREE = (7, 9, 13, 19, 27, 41, 61), 4
# A window of the weak form lasts this many paces: enough for the motion to stand out, too few to add up errors.
WINDOW_PACES, SHORTEST_WINDOW = 3.0, 12
# A regression averages blocks of samples to get down to so many rows. A block of this many paces loses a tenth of the
# information.
ROWS, BLOCK_PACES = 1000, 1.0
# It evaluates the terms once in this many paces, which is exact to 0.5 %, but often enough for fast transients.
STRIDE_PACES, LONGEST_STRIDE = 0.35, 4

# --- What a term costs, where a state or an input alone costs 1.
# Each further factor of a monomial; a function without constants; each constant inside a function. So a function with
# a constant must do better than two monomials, which is what a Taylor series would offer in its place.
FACTOR_COST, FUNCTION_COST, CONSTANT_COST = 0.1, 0.35, 0.9
# For a function that is seldom met, and for an odd one that could pass for a line and a cubic.
RARE_COST = 0.3
# A second constant mostly shifts the function.
FURTHER_CONSTANT_COST = 0.45
# The share of its cost above 1 that a term is spared if another equation has one of its kind.
SHARED_DISCOUNT = 0.5
# A required term lowers a score by more than any fit can.
REQUIRED_GAIN = 1000.0
# A unit of cost must gain this many times the logarithm of the number of samples in chi-squared. The Bayesian
# information criterion has 1, which is too little when the best of hundreds of terms is taken.
EVIDENCE = 2.0
# Residuals that are correlated over up to so many lags raise that price, but not beyond this share of the loss.
CORRELATED_LAGS, DEAREST = 30, 0.1
# Residuals with a longer memory than this, in samples, hold a flaw that would mislead a fit over a longer horizon.
CORRELATED = 2.0
# The weak form only has to give a start. It takes no term that gains less than this share of its squared residual, and
# is no more exact than the second number, relative to the motion.
WEAK_PRICE, WEAK_FLOOR = 0.02, 2e-3

# --- The subset search. The subsets that are kept of each size, and the most terms of one equation.
BEAM, MOST_TERMS = 48, 10
# Up to this many linear terms, all their subsets are tried.
MOST_LINEAR = 8
# The most monomials, and the most terms with constants inside, that one regression is offered.
MOST_MONOMIALS, MOST_SHAPED = 300, 1500
# A term adds nothing to others if less than this share of its square is its own. Rounding is near 1e-14.
COLLINEAR = 1e-11
# The subsets of each size whose inner constants are refined, and the most Gauss-Newton steps for one.
REFINED, REFINING_STEPS = 4, 10
# The forms whose constants are refined before the search, for as long as they may come within so many terms' price of
# the best. After that, constants lower the logarithm of a misfit by no more than the last number.
SHARPENED, IN_REACH, MOST_REFINING_GAIN = 20, 2.0, 1.5
# Those steps end at this share of the price of a term.
SETTLED = 0.02
# A sine with a fitted period spans at least so many radians of the data. Over less, it is a cubic in disguise.
LEAST_ARC = 4.0
# An inner constant stays within this factor of the grid that it started on. Beyond, its term is a monomial in disguise.
BEYOND_GRID = 4.0

# Where more than noise is left, the terms are chosen again at these prices, in the logarithm of the squared error.
SIMPLIFYING_PRICES = (0.02, 0.04, 0.1, 0.25)
# The shorter equations that are fitted to show what the last terms are worth.
ALTERNATIVES = 2

# --- Multiple shooting. Each horizon is this many times the one before.
HORIZON_GROWTH = 4
# A longer horizon has lost track of the data, as in chaos, if it multiplies the error by more than this.
LOST = 3.0
# The most rounds of choosing terms anew, the most Gauss-Newton steps of one fit, and the gain at which those end.
ROUNDS, STEPS, TOLERANCE = 5, 20, 2e-4
# A round that leaves more than this share of a flawed fit's loss is the last.
HEADWAY = 0.9
# The most searches of one fit among the functions with constants inside, for regressions of `ROWS` rows.
SHAPED_SEARCHES = 40
# A fit with a larger relative error over the shortest horizon is given up.
HOPELESS = 0.25
# The regression has already taken one Gauss-Newton step, so the next need hardly any damping.
DAMPING = 1e-7
# The fastest rate times the Runge-Kutta step, which keeps the error of a period near 1e-4, and the most sub-steps.
STEP_ANGLE, MOST_SUBSTEPS = 0.25, 12
# The fewest sub-steps for an equation with a jump.
JUMP_SUBSTEPS = 4
# A residual is cut off at this many spreads of its column, so that one segment that blows up does not decide a fit.
FARTHEST = 5.0
