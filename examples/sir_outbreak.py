"""One case need not start an epidemic, even when R0 > 1."""

import numpy as np

import yaglom as yg
from yaglom.validation import outbreak_probability

# While nearly everyone is susceptible, the infected form a linear birth-death process.
for r0 in (2, 5, 12, 18):
    early = yg.birth_death("R0*n", "n", parameters={"R0": r0}, initial={"n": 1})
    outbreak = 1 - yg.extinction_probability(early).extinction_probability.item()
    print(f"R0 = {r0}: outbreak probability {outbreak:.4f}, exact {outbreak_probability(r0):.4f}")

# In a finite population the final size has two modes: a few cases, or most of the hosts.
sir = yg.example("sir", N=200, beta=2, gamma=1)
final = yg.stationary(sir)
spared = yg.marginal(final, "S")
print(f"probability that more than 40 of 200 hosts fall ill: {spared.where(spared.S < 160).sum().item():.4f}")

yg.plot(final).savefig("sir_outbreak.png")
yg.plot(yg.simulate(sir, np.linspace(0, 15, 151), paths=20, seed=1)).savefig("sir_paths.png")
