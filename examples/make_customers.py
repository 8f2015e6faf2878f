"""Writes the tutorial's files into the present folder. The customers are made up, and about a fifth of them default."""

import numpy as np
import pandas as pd


def customers(count: int, seed: int, usual_income: float) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    income = rng.normal(usual_income, 15_000, count).clip(8_000).round(-2)
    age, debt_ratio = rng.integers(21, 75, count), rng.beta(2, 4, count).round(2)
    late_payments, housing = rng.poisson(0.6, count), rng.choice(["own", "rent"], count)
    risk = -1.6 - income / 25_000 - age / 60 + 5 * debt_ratio + 0.9 * late_payments + 0.6 * (housing == "rent")
    columns = {
        "id": [f"C{seed}{number:04}" for number in range(count)],
        "income": income.astype(int),
        "age": age,
        "debt_ratio": debt_ratio,
        "late_payments": late_payments,
        "housing": housing,
        "defaulted": (rng.logistic(size=count) < risk).astype(int),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    files = {
        "north.csv": customers(1500, 1, 60_000),
        "south.csv": customers(900, 2, 40_000),
        "west.csv": customers(600, 3, 50_000),
        "held_out.csv": customers(1000, 4, 50_000),
        "applicants.csv": customers(5, 5, 50_000).drop(columns="defaulted"),
    }
    for name, frame in files.items():
        frame.to_csv(name, index=False)
        print(f"{name}: {len(frame)} customers")
