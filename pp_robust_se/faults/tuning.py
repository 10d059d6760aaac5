"""The constants of the search for faults, each with its reason.

Prices and costs are -2 ln of a likelihood, like a sum of squares. Sizes are in standard deviations
unless said otherwise. The price of each kind of fault stands in its module, in `kinds`.
"""

# The screen
HIGHEST_VM = 2.0  # pu: above the root of 3 that an earth fault gives
STRAINED_VM = 1.5  # pu at both ends of a branch, in opposition: more than any flow needs
HIGHEST_POWER = 1e7  # MVA, where impedances are too small to set a limit
LEEWAY = 30.0  # beyond a limit, so that no noise is screened even if std_dev is far too small
MARKERS = (9999.0, 9999.9, 9999.99, 32767.0, 32768.0, 65535.0, 99999.0, 999999.0, 9999999.0)

# The first fit
WILD = 200.0  # a residual that wrecks a plain fit; a zeroed PMU voltage leaves a few hundred
UNHARMED = 0.25  # ln |V|: a large fit within this has survived five times as much
LARGE = 20_000  # rows: beyond this, a fit is too dear to start cold, or to spend on a tie
OUTLIER = 30.0  # a residual of the robust fit that is surely an error
PATIENCE = 15  # iterations, after which a plain fit counts as wrecked
MODESTY = 0.03  # in the robust fit, no flow is read better than this share of a large one
REWEIGHTINGS = 12  # each halves the scale beyond which a row loses its weight

# Residuals
UNTESTABLE = 1e-6  # a residual with less variance than this, per unit of its row's, shows nothing
# The coupling of P and Q leaves a structurally critical row a little sensitivity, in which no one
# should trust. With more than this, as on resistive grids, the row really can be tested.
WEAK = 0.05
INDISPENSABLE = 1e-3  # sensitivity: a row below this may stay in the fit when its group leaves
SURELY_NEEDED = 3e7  # the sensitivity of a rejected row that only its spare weight holds

# Prices
USUAL_ERROR = 40.0  # gross errors up to this size are equally likely, and larger ones less so
# True values are as likely in one decade as in the next, from this size on. So a fault that makes
# a small value of a huge reading is more credible than one that makes a huge value of a small one.
USUAL_VALUE = 40.0
NEAR_ZERO = 5.0  # the same for what a dead meter hides
AGAINST_THE_NET = 3.0  # for a load that generates, or a busy empty bus: less than a tie
CONTRADICTED = 12.0  # squared normalized residual, without which no kind of fault is considered
LEGIBLE = 4.0  # a reading that is smaller after a factor would fit any factor
STEADY_VOLTAGE = 0.1  # from hour to hour, a voltage moves this much less than a flow
ANGLE_SWING = 0.5  # radians: an angle moves like a flow of this size
LENIENCE = 2.5  # a row that is rejected anyway needs less proof for the name of its fault
TIE = 4.0  # explanations whose costs differ by less cannot be told apart: odds within 7 to 1
ROUGHNESS = 1.0  # widens a tie of two stations, per row: rows drift together, but are priced apart

# The search
MANY = 64  # rows: with more errors than this, only the doubtful ones get a search of their own
AMPLE_ROWS = 7.0  # per node: with fewer, two faults nearby often pass for two others
NEIGHBOURHOOD = 24  # rows that interact most with a suspect
LARGEST_NEIGHBOURHOOD = 128  # with the stations and neighbourhoods of several suspects
SAMPLED = 32  # of those rows are drawn at random; the search's other tries reach them all
OUTNUMBERED = 1.15  # times as many rows against some rejected ones leave them no rival
ALIKE = 0.25  # the cosine between two rows of the Jacobian, above which they can mask each other
CONFIRMED = 1.7  # a rejected row's sensitivity is below this if the others pin its value down
SHAKY = 3.0  # and above this, or below a tenth of it inside the fit, it may share its test
RESTLESS = 3.0  # the normalized residual of a row that may be part of a fault nearby
RELATED = 0.2  # the share of a row's test that it has in common with a rejected row, its rival
MOST_BENT = 40.0  # the largest error of the linear model's objective that is allowed for
VAST = 256  # faults: with more, a round costs more than many searches
HASTY_ROUNDS = 4  # on old leverages; each finds three quarters of what is left
MARGINAL = 7.0  # normalized residual: a row below this comes and goes with the noise
TRIFLE = 3.0  # among so many faults, a move that gains less is not worth a new factor
MOST_FAILURES = 25  # moves that did not help; so many only happen when the readings are hopeless
FAINT = 1e-4  # the share of its weight with which an ammeter no longer holds a flow's direction

# The verdict
FRAGILE = 0.1  # sensitivity: only a row below this can be nearly the same test as a rejected one
STRAINED = 4.0  # the normalized residual at which a row that cannot be spared is a suspect
PROBES = 3  # random vectors that find the fragile rows near any of many rejected ones
WORTH_A_WARNING = 0.02  # pu or radians of disagreement, where no suspect row points to it
DISAGREEMENT = 3.0  # rival explanations that move a voltage by more make its bus doubtful

# The review
CHANCE = 1e-7  # a fit less likely than this is poor: one sound year in 300 draws a warning
MOST_REJECTED = 0.15  # the share of rows; with more, something else than single meters is wrong
ABSURD_VM = (0.2, 2.0)  # pu: beyond any collapse or overvoltage that a grid runs at

# The true scale of std_dev
SCALES = (0.08, 12.0)  # readings with less scatter are exact; with more, something else is wrong
NEAR_ENOUGH = 1.1  # a factor within this of 1 changes no verdict
PROOF = 25.0  # squared standard errors that a type of reading needs for a factor of its own
LEAST_FREEDOM = 15.0  # and so many degrees of freedom
LOOSE = 0.15  # a power whose std_dev is more than this share of it may be a forecast
SMEARED = 2.0  # errors that are still in the fit easily make the scatter look this much larger
AMPLE_FREEDOM = 500.0  # with less, they can make it look larger still
RESCALINGS = 5  # each takes a new search
