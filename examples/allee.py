"""Births fail in a scarce population, so it has a threshold below which it tends to die out."""

import yaglom as yg

reactions = ["n -> 2 n; 22*n^2/(5 + n)^2", "n -> ; n"]
model = yg.JumpProcess(reactions, initial={"n": 10}, name="an Allee model")

noise = yg.linear_noise(model)
for point, stability in sorted(zip(noise.equilibria.values[:, 0], noise.stability.values, strict=True)):
    print(f"{stability} equilibrium at n = {abs(point):.4f}")

law = yg.quasi_stationary(model)
print(f"mean time from the quasi-stationary law: {law.mean_time.item():.6f}")

capped = yg.JumpProcess(reactions, initial={"n": 10}, constraints=["n <= 25"])
print(f"with no birth at n = 25: {yg.quasi_stationary(capped).mean_time.item():.6f}")

yg.plot(law).savefig("allee.png")
