"""Adults Y that eat their juveniles X: Gaussian fluctuations in two species, checked by the master equation."""

import numpy as np

import yaglom as yg

model = yg.example("cannibalism", size=100)

noise = yg.linear_noise(model)
(xx, xy), (_, yy) = noise.covariance.values
print("equilibrium: {:.1f} {:.1f}".format(*noise.equilibrium.values))
print(f"linear-noise covariance: {xx:.2f} {xy:.2f} {yy:.2f}")

# Per unit of size, a system twenty times smaller already has nearly these moments.
law = yg.quasi_stationary(model.with_parameters(size=5))
(xx, xy), (_, yy) = law.covariance.values / 5
print("quasi-stationary mean over the size: {:.2f} {:.2f}".format(*law.expectation.values / 5))
print(f"quasi-stationary covariance over the size: {xx:.2f} {xy:.2f} {yy:.2f}")

# The juveniles forget their past sooner, which is why their path looks rougher.
later = yg.linear_noise(model, lags=[0.5]).autocovariance[0] / noise.covariance
print("autocorrelation at lag 0.5: {:.4f} {:.4f}".format(*np.diag(later)))

yg.plot(noise).savefig("cannibalism_noise.png")
yg.plot(yg.simulate(model, np.linspace(0, 20, 1001), method="sde", paths=1, seed=1)).savefig("cannibalism_path.png")
