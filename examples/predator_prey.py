"""Quasi-cycles: the deterministic oscillation dies away, but demographic noise keeps it ringing."""

import numpy as np
from scipy.signal import welch

import yaglom as yg

model = yg.example("predator-prey", N=3200)

noise = yg.linear_noise(model)
print(f"linear noise: the predators' spectrum peaks at {noise.peak_frequency.sel(species='X').item():.5f}")

for method in ("ssa", "sde"):
    runs = yg.simulate(model, np.arange(0, 2250, 2), method=method, paths=40, seed=1)
    settled = runs.state.sel(species="X", time=slice(200, None)).transpose("path", "time")
    cycles, power = welch(settled.values, fs=0.5, nperseg=256)
    power = power.mean(axis=0)
    top = power > 0.8 * power.max()
    print(f"{method}: the simulated spectrum peaks at {2 * np.pi * np.average(cycles[top], weights=power[top]):.3f}")

# On few sites, a swing soon carries one of the species to zero.
small = model.with_parameters(N=50)
lifetime = yg.extinction_time(small, until="X == 0 or Y == 0").mean_time.item()
prey_first = yg.extinction_probability(small, until="Y == 0", before="X == 0").extinction_probability.item()
print(f"N = 50: a species is lost after {lifetime:.4f} on average, the prey with probability {prey_first:.6f}")

yg.plot(noise).savefig("predator_prey_noise.png")
yg.plot(runs.isel(path=[0], time=slice(250))).savefig("predator_prey_path.png")
