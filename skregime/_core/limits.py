"""Size limits, checked before anything large is allocated."""

MAX_STATES = 100
MAX_HISTORIES = 8192  # of states, in Hamilton's form
MAX_DURATION = 10_000  # of a minimum duration, in rows
MAX_COMPONENTS = 50  # of each state's noise
MAX_COMPONENT_WEIGHTS = 3000  # coefficients, counted once for each component
MAX_LABELS = 10_000  # in a column of the categorical family
MAX_LABEL_HISTORIES = 100_000  # of lags, in a forecast of labels
MAX_PERIODS = 8
MAX_ERRORS = 500  # free parameters for which standard errors are computed
MAX_WIDTH = 500
MAX_CHANNELS = 2000  # if each is modelled on its own
MAX_CELLS = 500_000_000  # four gigabytes of float64
MAX_STARTS = 10_000
MAX_STEPS = 100_000
MAX_SKIPPED = 10_000_000  # times absent from a forecaster's index
MAX_CHANGES = 500  # when their number is given
MAX_PLACES = 4000  # among which a given number of changes is sought
MAX_DEPTH = 32
MAX_LATENT = 50
MAX_LATENT_NOISE = 1e4
MAX_PARTICLES = 100_000

# Squares and ratios of values within this range cannot overflow.
MAX_MAGNITUDE = 1e60


def check_limit(what: str, size: float, limit: float, cure: str) -> None:
    """Refuse a `size` above its `limit`."""
    if size > limit:
        shown = f"{size:,}" if size < 10**18 else "over 10^18"
        raise ValueError(f"{what} is {shown}, above the limit of {limit:,}. {cure}")


def check_cells(what: str, n_cells: int, cure: str) -> None:
    """Refuse a working array that would be too large."""
    check_limit(f"The count of numbers in {what}", n_cells, MAX_CELLS, cure)
