"""Two strains in a culture that is diluted again and again: drift to fixation, and Wright's formula."""

import yaglom as yg
from yaglom import validation as exact

chain = yg.example("wright-fisher", N=50)
print(f"variance after one generation: {yg.evolve(chain, [1]).covariance.item():.4f}")
print(f"generations until one strain is lost: {yg.extinction_time(chain).mean_time.item():.4f}")

frequency = yg.Diffusion(
    drift={"x": "s*x*(1 - x)"},
    covariance="x*(1 - x)/N",
    domain={"x": (0, 1)},
    boundaries={"x": "absorbing"},
    parameters={"N": 50, "s": 0},
    initial={"x": 0.5},
    name="an allele's frequency",
)
print(f"by the diffusion: {yg.extinction_time(frequency).mean_time.item():.4f}")

favoured = yg.extinction_probability(frequency.with_parameters(s=0.02), initial={"x": 0.1}, until="x_upper")
kimura = exact.kimura_fixation_probability(0.1, population=50, selection=0.02)
print(f"fixation of a favoured strain: {favoured.extinction_probability.item():.5f}, Kimura {kimura:.5f}")

# Mutation keeps both strains, at a stationary law.
balanced = yg.stationary(yg.Diffusion({"x": "0.02*(1 - x) - 0.03*x"}, "x*(1 - x)/50", {"x": (0, 1)}))
wright = exact.wright_density(
    0.5, drift=lambda x: 0.02 - 0.05 * x, covariance=lambda x: x * (1 - x) / 50, domain=(0, 1)
)
print(f"stationary density at x = 1/2: {yg.evaluate(balanced, x=0.5).density.item():.4f}, Wright {wright:.4f}")

yg.plot(yg.evolve(frequency, [2, 10, 30, 100])).savefig("genetic_drift.png")
