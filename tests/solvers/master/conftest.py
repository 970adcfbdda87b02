"""An independent answer for small chains: states listed one by one, and dense elimination in extended precision."""

import numpy as np
import pytest


class DenseChain:
    """`moves(*state)` returns pairs of a next state and its rate. Nothing leaves a state where `stop` holds."""

    def __init__(self, start, moves, stop=lambda *state: False):
        self.states, places, entries = [start], {start: 0}, []
        for source, state in enumerate(self.states):
            for target, rate in () if stop(*state) else moves(*state):
                if rate > 0 and target != state:
                    if target not in places:
                        places[target] = len(self.states)
                        self.states.append(target)
                    entries.append((source, places[target], rate))
        self.rates = np.zeros((len(self.states),) * 2)
        for source, target, rate in entries:
            self.rates[source, target] += rate
        self.running = self.rates.any(axis=1)
        self.counts = np.array(self.states).T
        self.generator = self.rates - np.diag(self.rates.sum(axis=1))

    def solve(self, source):
        """Return u with -generator u = source on the running states, and 0 on the others."""
        running = self.running
        rates = self.rates[running][:, running].astype(np.longdouble)
        leak = self.rates[running][:, ~running].sum(axis=1).astype(np.longdouble)
        values, pivots = (source * np.ones(running.size, np.longdouble))[running], np.zeros(len(leak), np.longdouble)
        for k in range(len(leak)):
            pivots[k] = rates[k, k + 1 :].sum() + leak[k]
            rows, columns = (k + 1 + np.flatnonzero(line[k + 1 :]) for line in (rates[:, k], rates[k]))
            shares = rates[rows, k] / pivots[k]
            rates[np.ix_(rows, columns)] += np.outer(shares, rates[k, columns])
            leak[rows] += shares * leak[k]
            values[rows] += shares * values[k]
        for k in reversed(range(len(leak))):
            values[k] = (values[k] + rates[k, k + 1 :] @ values[k + 1 :]) / pivots[k]
        whole = np.zeros(running.size)
        whole[running] = values
        return whole

    def chance(self, goal):
        """Return the probability, from each state, of ending where a mask holds."""
        return self.solve(self.rates @ goal) + goal

    def slowest(self):
        """Return the least decay rate of the running states and its left eigenvector, which sums to 1."""
        values, vectors = np.linalg.eig(-self.generator[self.running][:, self.running].T)
        law = np.zeros(self.running.size)
        law[self.running] = np.abs(vectors[:, values.real.argmin()])
        return values.real.min(), law / law.sum()

    def read(self, field, names):
        """Return a result's field at each state, and 0 where it has none."""
        axes = {name: np.unique(counts) for name, counts in zip(names, self.counts, strict=True)}
        places = tuple(np.searchsorted(axes[name], counts) for name, counts in zip(names, self.counts, strict=True))
        return field.reindex(axes, fill_value=0).transpose(*names).values[places]


@pytest.fixture
def dense():
    return DenseChain
