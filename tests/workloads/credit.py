"""Made-up credit data, in which a fifth of the customers default. Sites differ in their customers and rates."""

import numpy as np
import pandas as pd
from scipy.special import expit

NUMBERS = ["income", "age", "debt", *(f"x{index}" for index in (0, 1, 2, 10))]


def customers(count, seed, richer=0.0, riskier=0.0):
    rng = np.random.default_rng(seed)
    common, own = rng.normal(size=(count, 1)), rng.normal(size=(count, len(NUMBERS)))
    standard = 0.6 * common + 0.8 * own + richer * (np.arange(len(NUMBERS)) == 0)
    region = rng.choice(["North", "South", "West"], count)
    risk = standard @ [-0.9, -0.3, 0.8, 0.4, 0, -0.2, 0.5] + 0.6 * (region == "West") - 1.9 + riskier
    frame = pd.DataFrame(
        (standard * [2e4, 12, 0.15, 1, 1, 1, 1] + [6e4, 45, 0.4, 0, 0, 0, 0]).round(4), columns=NUMBERS
    )
    frame.insert(0, "id", [f"{seed}{index:06}" for index in range(count)])
    return frame.assign(region=region, y=(rng.random(count) < expit(risk)).astype(int))


def write_sites(folder, counts=(2400, 600, 300)):
    """Returns the sites' files, whose rows are as given, and then a test file."""
    frames = [customers(count, seed, 1.2 * (seed - 2), 0.8 * (seed - 1)) for seed, count in enumerate(counts, 1)]
    paths = [folder / f"{name}.csv" for name in [*(f"client_{site}" for site in range(len(counts))), "test"]]
    for frame, path in zip([*frames, customers(2000, 0)], paths, strict=True):
        frame.to_csv(path, index=False)
    return paths
