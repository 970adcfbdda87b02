"""A population that grows on average can still die out: the linear birth-death process against its closed forms."""

import numpy as np

import yaglom as yg
from yaglom import validation as exact

rates = {"birth": 0.03, "death": 0.02}
model = yg.birth_death("birth*n", "death*n", parameters=rates, initial={"n": 5})

law = yg.evolve(model, times=[10, 30, 100])
last = law.sel(time=100)
mean, variance = exact.linear_moments(100, **rates, initial=5)
print(f"mean at t = 100: {last.expectation.item():.4f}, exact {mean:.4f}")
print(f"variance at t = 100: {last.covariance.item():.3f}, exact {variance:.3f}")

generating = float((last.probability * 0.5**last.n).sum())
print(
    f"G(1/2) at t = 100: {generating:.6f}, exact {exact.linear_generating_function(0.5, 100, **rates, initial=5):.6f}"
)

extinct = 1 - yg.survival(model, times=[100, 500]).survival.values
ever = yg.extinction_probability(model).extinction_probability.item()
print(f"extinct by t = 100, by t = 500 and ever: {extinct[0]:.6f} {extinct[1]:.6f} {ever:.6f}")

runs = yg.simulate(model, np.linspace(0, 500, 101), paths=1000, seed=1)
print(f"extinct by t = 500 among 1000 simulated paths: {1 - runs.survival[-1].item():.3f}")

# With more deaths than births, the survivors settle to a geometric law.
survivors = yg.quasi_stationary(model.with_parameters(birth=0.4, death=0.5))
print("quasi-stationary law of a declining population:", *survivors.probability.sel(n=[1, 2, 3]).values.round(6))
print(f"mean time to extinction from it: {survivors.mean_time.item():.4f}")

yg.plot(law).savefig("linear_birth_death.png")
