"""The limits on size. Input past them is refused before the memory is taken."""

MOST_COLUMNS = 1_000
"""Columns that one list of terms may expand to."""

MOST_CELLS = 100_000_000
"""Observations times columns of one expanded list of terms."""

MOST_LEVELS = 50
"""Levels of a treatment."""

MOST_PERIODS = 200
"""Periods of a panel."""

MOST_RESAMPLES = 1_000_000

MOST_SLIDER_VALUES = 100
"""Values of `Study.explore`, whose page holds a picture of each."""

MOST_SUBGROUPS = 1_000

MOST_DIFFERENCES = 5_000
"""Pairs of subgroups, which is all the pairs of 100."""

MOST_LIPSCHITZ_OBSERVATIONS = 20_000
"""Observations in one arm under `Lipschitz`, whose work grows with their square."""

MOST_ALL_PAIRS_OBSERVATIONS = 1_500
"""Observations in one arm for which every pair of `Lipschitz` is written out as a cvxpy constraint."""
