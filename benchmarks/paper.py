"""The simulations of Li et al. (2023), run again.

    python benchmarks/paper.py figures | errors | null | power | speed

`figures` redraws their Figures 2 and 3 into docs/figures.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmr
from jaxmr import simulate

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
RHO = [0, 0.1, 0.5]
SHOWN = ["gamma", "rho", "lower", "method", "bias", "bias_mc", "sd", "mean_se", "coverage", "rejection", "rejection_mc"]
STYLES = {  # the colours are Okabe and Ito's
    "complete_case": ("Complete cases", "#D55E00", ":"),
    "limit": ("Limit", "#E69F00", "--"),
    "midpoint": ("Mid-point", "#009E73", "-."),
    "multiple_imputation": ("Multiple imputation", "#CC79A7", (0, (5, 1))),
    "mle": ("Likelihood", "#0072B2", "-"),
}


def show(results: pd.DataFrame, columns: list[str] = SHOWN) -> None:
    print(results[columns].to_string(index=False, float_format="{:.5f}".format), flush=True)


def draw(results: pd.DataFrame, last: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.2), layout="constrained")
    titles = {"bias": "Bias", "sd": "Standard deviation", "coverage": "Coverage", "rejection": last}
    for row, rho in zip(figure.subplots(3, 4, sharex=True, sharey="col"), RHO, strict=True):
        for ax, (column, title) in zip(row, titles.items(), strict=True):
            for method, (label, colour, style) in STYLES.items():
                part = results[(results["rho"] == rho) & (results["method"] == method)]
                ax.plot(part["lower"], part[column], color=colour, linestyle=style, label=label)
            if column == "sd":
                ax.plot(part["lower"][::4], part["mean_se"][::4], "ko", markersize=3, label="Its mean standard error")
            if (
                mark := {"bias": 0, "coverage": 0.95, "Type I error": 0.001}.get(
                    column if column != "rejection" else last
                )
            ) is not None:
                ax.axhline(mark, color="0.6", linewidth=0.8, zorder=0)
            ax.set(title=title * (rho == RHO[0]), xlabel="Detection limit" * (rho == RHO[-1]))
        row[0].set_ylabel(f"rho = {rho}")
    figure.legend(*figure.axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=100)


def figures(replicates: int = 2000) -> None:
    FIGURES.mkdir(exist_ok=True)
    for gamma, last, name in [(0.25, "Power", "effect"), (0, "Type I error", "no_effect")]:
        results = simulate.study(gamma, RHO, np.linspace(-1, 1, 11), replicates, progress=True)
        show(results[results["lower"].isin([-1, 1])], [*SHOWN, "mean_f", "undetectable"])
        print(
            f"Fits that failed: {round((1 - results['converged']).sum() * replicates)} of {len(results) * replicates:,}"
        )
        draw(results, last, FIGURES / f"{name}.png")


def errors(replicates: int = 2000) -> None:
    for kind in ("t", "gamma"):
        print(kind)
        show(simulate.study([0, 0.25], 0.5, [-1, 1], replicates, errors=kind, progress=True), [*SHOWN, "converged"])


def null(replicates: int = 1_000_000) -> None:
    print(simulate.study(0, 0, 1, replicates, "mle", progress=True).iloc[0].to_string())


def power(replicates: int = 10_000) -> None:
    results = simulate.study([0.15, 0.25], [0, 0.5], [-1, 1], replicates, "mle", progress=True)
    variance = 1 + 0.25**2 * 0.472  # of the exposure after the covariates, which add 0.397 to it

    def plan(row: pd.Series, test: str) -> float:
        effect = row["gamma"] * np.sqrt(variance / (row["gamma"] ** 2 * variance + 1 + 2 * row["gamma"] * row["rho"]))
        shares = {
            "r2": 1 - 1 / variance,
            "covariate_r2": 0.397 / (0.397 + variance),
            "undetectable": row["undetectable"],
        }
        return jaxmr.power(n=9000, assayed=0.3, effect=effect, rho=row["rho"], level=0.001, test=test, **shares)[
            "power"
        ]

    planned = {f"planned_{test}": results.apply(plan, axis=1, test=test) for test in ("wald", "ar")}
    show(
        results.assign(**planned), ["gamma", "rho", "lower", "rejection", "planned_wald", "ar_rejection", "planned_ar"]
    )


def speed(replicates: int = 5000) -> None:
    import baselines

    simulate.study(replicates=2, methods="mle")
    start = time.perf_counter()
    simulate.study(replicates=replicates, methods="mle")
    ours = (time.perf_counter() - start) / replicates
    cohorts = [simulate.cohort(seed=seed).fillna(-999).rename(columns={"G": "snp_1"}) for seed in range(40)]
    name, theirs, _ = baselines.time_best_available(
        [t[["snp_1", "pc", "sex", "age", "Y", "Type", "S"]] for t in cohorts]
    )
    print(f"{1e3 * ours:.2f} ms a replicate; {name}: {1e3 * theirs:.0f} ms a fit; ratio {theirs / ours:.0f}")


def main() -> None:
    parts = {part.__name__: part for part in (figures, errors, null, power, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--replicates", type=int)
    args = parser.parse_args()
    if args.part == "speed" and len(getattr(os, "sched_getaffinity", lambda _: "??")(0)) > 1:
        print("For a ratio core for core, run this under `taskset -c 0`.")
    parts[args.part](*filter(None, [args.replicates]))


if __name__ == "__main__":
    main()
