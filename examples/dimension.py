"""How fast does acceptance fall with dimension? A normal target under a slightly wider normal."""

import matplotlib.pyplot as plt

import jaxrs
from models.textbook import wider_normal

key, dimensions = 0, [1, 5, 10, 20, 30]
measured, automatic = [], []
for dimension in dimensions:
    case = wider_normal(dimension, sd=1.2)
    envelope = jaxrs.fit_envelope(key, case.model, proposal=case.proposal)
    measured.append(jaxrs.sample(key, envelope).sample_stats.attrs["acceptance"])
    automatic.append(jaxrs.fit_envelope(key, case.model).acceptance)
    print(
        f"d = {dimension:2}: acceptance {measured[-1]:.4f}, theory {case.acceptance:.4f}, "
        f"automatic proposal {automatic[-1]:.2f}"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.semilogy(dimensions, [1.2**-d for d in dimensions], label="theory")
left.semilogy(dimensions, measured, "o", label="a proposal 20% too wide")
left.semilogy(dimensions, automatic, "s", label="the automatic proposal")
left.set(xlabel="dimension", ylabel="acceptance")
left.legend()
jaxrs.plots.log_ratios(key, envelope, ax=right).set_title("20% too wide in 30 dimensions")
figure.savefig("dimension.png")
print("saved dimension.png")
