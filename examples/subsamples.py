"""Five simulated subsamples, fitted with one slope, with pooled slopes, and with free ones."""

import numpy as np

import pymc_lrgs as lrgs

rng, sample = np.random.default_rng(1), np.repeat(np.arange(5), 60)
true = rng.normal(10 + 0.3 * sample, 1)
y = rng.normal(15 + 0.5 * sample + rng.normal(1.5, 0.2, 5)[sample] * (true - 10), 0.4)
table = {
    "x": rng.normal(true, 0.2),
    "y": rng.normal(y, 0.2),
    "sample": np.array(list("abcde"))[sample],
}

ways = {
    "one slope": lrgs.Groups("sample", pooled=False),
    "pooled slopes": lrgs.Groups("sample", vary=["intercept", "slope"]),
    "free slopes": lrgs.Groups("sample", vary=["intercept", "slope"], pooled=False),
}
for name, groups in ways.items():
    model = lrgs.model("x", "y", data=table, x_err=0.2, y_err=0.2, groups=groups)
    idata = lrgs.sample(model, random_seed=1)
    print(f"With {name}:\n{lrgs.summary(idata, pivot=10, groups=True)}\n")
lrgs.plot_fit(idata).figure.savefig("subsamples.png")
