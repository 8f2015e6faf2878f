"""The page that a simulation leaves beside its report."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from federatedml.checks import size_text
from federatedml.reports._figures import lines, stacked_bars
from federatedml.reports._page import Page, Table

PHASES = {"training": "train_s", "encryption": "encrypt_s", "decryption": "decrypt_s", "waiting and transfer": "wait_s"}
_SCORES = ("accuracy", "auc", "ks", "rmse")


def write_run_page(report: dict[str, Any], path: Path) -> None:
    rounds, page = report["rounds"], Page(f"{report['workload']} under {report['scheme']}")
    facts = [
        ("Data", report["data"]),
        ("Clients", str(report["clients"])),
        ("Parameters", f"{report['parameters']:,}"),
        ("Settings", ", ".join(f"{key}={value}" for key, value in report["aggregator_args"].items()) or "defaults"),
        ("Link", report["link"]),
        *((f"Held-out {key}", f"{report[key]:.4f}") for key in _SCORES if report.get(key) is not None),
        ("Upload a round", size_text(mean(row["bytes_up"] for row in rounds))),
        ("Time on encryption", f"{report['encryption_share']:.2%}"),
    ]
    if "validation" in report:
        facts.append(("Validation", validation_text(report["validation"])))
    if "privacy" in report:
        facts.append(("Privacy", privacy_text(report["privacy"])))
    page.table(Table("The run", ("What", "Value"), facts))
    curves = {"Training loss": "loss", "Held-out accuracy": "accuracy", "Held-out AUC": "auc"}
    curves |= {"Held-out RMSE": "rmse", "Epsilon spent": "epsilon"}
    panels = {title: {key: points} for title, key in curves.items() if (points := curve(rounds, key))[0]}
    page.heading("Curves")
    page.figure(lines(panels, "round"), "The loss is the clients' weighted mean, summed with their updates.")
    _add_roc(page, report)
    _add_coefficients(page, report.get("coefficients", {}))
    page.heading("Where a round's time goes")
    seconds = {phase: mean(row[key] for row in rounds) for phase, key in PHASES.items()}
    caption = "One client's mean: " + ", ".join(f"{phase} {1000 * value:.1f} ms" for phase, value in seconds.items())
    page.figure(
        stacked_bars({"": {report["scheme"]: seconds}}, "seconds"), caption + ". All parties shared one machine."
    )
    page.write(path, report)


def _add_roc(page: Page, report: dict[str, Any]) -> None:
    sources = {"Held-out rows": report, "All sites' validation rows": report.get("validation", {})}
    panels = {
        f"{title}: AUC {one['auc']:.3f}, KS {one['ks']:.3f}": {"model": one["roc"], "chance": ([0, 1], [0, 1])}
        for title, one in sources.items()
        if one.get("roc")
    }
    if panels:
        page.heading("ROC curve")
        caption = "Each point is a threshold. AUC is the area below the curve, and KS its largest height above chance."
        page.figure(lines(panels, "false positive rate", "true positive rate"), caption)


def _add_coefficients(page: Page, by_class: dict[str, Any]) -> None:
    if not by_class:
        return
    rows = [["(intercept)", *(f"{one['intercept']:.6g}" for one in by_class.values())]]
    for name in next(iter(by_class.values()))["columns"]:
        rows.append([name, *(f"{one['columns'][name]:.6g}" for one in by_class.values())])
    note = "What one unit of a column adds to a class's log-odds. Of a column's categories, only differences count."
    page.heading("Coefficients")
    page.table(Table("In the columns' own units", ["Column", *(f"Class {name}" for name in by_class)], rows, note))


def validation_text(validation: dict[str, Any]) -> str:
    scores = {name: value for name, value in validation.items() if name not in ("rows", "round", "best_round", "roc")}
    text = "  ".join(f"{name} {value:.4f}" for name, value in scores.items())
    return f"{text}, on all sites' {validation['rows']:,.0f} rows in round {validation['round']}"


def privacy_text(privacy: dict[str, Any]) -> str:
    mode = "distributed among the sites" if privacy["noise_shared"] else "local to each site"
    return f"epsilon {privacy['epsilon_spent']:.3f} spent at delta {privacy['delta']:g}, with the noise {mode}"


def curve(rounds: Sequence[dict[str, Any]], key: str) -> tuple[list[float], list[float]]:
    scored = [row for row in rounds if row.get(key) is not None]
    return [row["round"] for row in scored], [row[key] for row in scored]
