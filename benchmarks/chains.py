"""The master-equation problems, and their answers in extended precision."""

import numpy as np
import scipy.sparse as sp

EXTINCTION_SIZE = 3000
TRANSIENT_SIZE, TRANSIENT_START, TRANSIENT_TIME = 1000, 10, 10
SIMULATION_SIZE = 1000
# Eight standard deviations each way around the cannibalism model's equilibrium: 336,765 states.
LATTICE_SIZE, LATTICE_WINDOW = 100, {"X": (615, 1085), "Y": (1343, 2057)}


def sis_generator(size: int) -> sp.csr_array:
    infected = np.arange(size + 1.0)
    up = 2 * infected * (size - infected) / size
    return sp.diags_array([infected[1:], -up - infected, up[:-1]], offsets=[-1, 0, 1], format="csr")


def extinction_error(time: object) -> float:
    """Return the relative error of a mean time from half of the population, given as a number or a fraction."""
    import mpmath

    size = EXTINCTION_SIZE
    with mpmath.workdps(40):
        step = exact = mpmath.mpf(0)
        for infected in range(size, 0, -1):  # the mean time of each step down
            step = (1 + step * 2 * infected * (size - infected) / size) / infected
            exact += step if infected <= size // 2 else 0
        top, _, bottom = str(time).partition("/")
        return float(abs(mpmath.mpf(top) / mpmath.mpf(bottom or 1) / exact - 1))


def transient_error(law: np.ndarray) -> float:
    """Return the L1 error of the SIS law, against a Taylor series in long doubles over short steps."""
    matrix = sis_generator(TRANSIENT_SIZE).T.tocsr().astype(np.longdouble)
    steps = int(TRANSIENT_TIME * abs(matrix.diagonal()).max())
    exact = (np.arange(TRANSIENT_SIZE + 1) == TRANSIENT_START).astype(np.longdouble)
    for _ in range(steps // 2):
        term = exact
        for k in range(1, 30):
            term = matrix @ term * (np.longdouble(TRANSIENT_TIME) / (steps // 2 * k))
            exact = exact + term
    return float(abs(law - exact).sum())


def lattice_rates() -> sp.csr_array:
    """Return the rates between the window's states, in C order. Jumps out of it are left out."""
    (x0, x1), (y0, y1) = LATTICE_WINDOW.values()
    x, y = (each.ravel() for each in np.mgrid[x0 : x1 + 1, y0 : y1 + 1])
    rates = sp.csr_array((x.size, x.size))
    for dx, dy, rate in ((1, 0, 10.0 * y), (-1, 1, 2.0 * x), (-1, 0, x * y / LATTICE_SIZE + x), (0, -1, 1.0 * y)):
        (source,) = np.nonzero((x0 <= x + dx) & (x + dx <= x1) & (y0 <= y + dy) & (y + dy <= y1))
        rates += sp.csr_array((rate[source], (source, source + dx * (y1 - y0 + 1) + dy)), rates.shape)
    return rates


def lattice_error(law: np.ndarray) -> float:
    """Return the largest relative gap, over all states, between the flows into and out of a state."""
    rates = lattice_rates()
    return float(abs(law @ rates / (law * rates.sum(1)) - 1).max())
