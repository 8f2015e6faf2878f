"""What a simulation prints: a line for each round, a progress bar and a summary."""

from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from federatedml.checks import size_text

if TYPE_CHECKING:
    from federatedml.deploy.party import Notice
    from federatedml.deploy.simulator import Simulator
    from federatedml.reports import Table


def console() -> Console:
    """File and column names are printed as they are, never read as markup."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def show_run(simulator: "Simulator") -> None:
    from federatedml.deploy.job import job_file_in
    from federatedml.reports import privacy_text, validation_text, write_run_page

    screen, plan, simulation = console(), simulator.plan, simulator.simulation
    size = f"{plan.coding.layout.size:,} parameters, {plan.clients} clients, {plan.rounds} rounds"
    screen.print(f"Training {simulation.workload.name} under {plan.settings.scheme}: {size}", style="bold")
    screen.print(f"Data: {simulation.workload.data}")
    for note in simulation.workload.notes:
        screen.print(note)
    if plan.settings.privacy:
        screen.print(f"Privacy: {plan.protection.noise_advice}")
    if plan.protection.distributes_noise:
        screen.print("Keys are pinned here. Real sites must pin theirs too, or each adds local noise")
    if plan.settings.needs_validation:
        screen.print("Validation: each client sets a tenth of its rows aside")
    if simulation.drops:
        screen.print(
            f"Rehearsing dropouts with min_clients={plan.min_clients}, round_timeout={plan.settings.round_timeout:g}"
        )

    warned: set[str] = set()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # The parties are forked from this process, so no thread of the bar's may hold a lock just then.
    with Progress(
        *columns, console=screen, transient=True, auto_refresh=False, disable=not screen.is_terminal
    ) as progress:
        bar = progress.add_task("setting up", total=plan.rounds)

        def on_round(row: dict[str, Any]) -> None:
            screen.print(_round_line(row, plan.clients))
            progress.update(bar, completed=row["round"], description="training", refresh=True)

        def on_notice(notice: "Notice") -> None:
            if not notice.is_warning:
                progress.update(bar, description=notice.text, refresh=True)
            elif notice.text not in warned:
                warned.add(notice.text)
                screen.print(f"Warning: {notice.text}", style="yellow")

        report = simulator.run(on_round, on_notice)
    out = simulation.out
    write_run_page(report, out / "report.html")

    up, down = (sum(row[key] for row in report["rounds"]) for key in ("bytes_up", "bytes_down"))
    per_parameter = up / len(report["rounds"]) / report["parameters"]
    own = ", but for local_tensors. One client's is scored and saved" if plan.settings.local_tensors else ""
    for name, value in {
        "Held-out": _score(report) or "not scored, as there are no --test rows",
        **({"Validation": validation_text(report["validation"])} if "validation" in report else {}),
        "Traffic": f"{size_text(up)} up and {size_text(down)} down for each client",
        "Upload": f"{per_parameter:.2f} bytes a parameter in each round",
        "Encryption": f"{report['encryption_share']:.2%} of a client's time",
        **({"Privacy": privacy_text(report["privacy"])} if "privacy" in report else {}),
        "Collusion": f"pairwise masks are {'on' if plan.protection.pairwise else 'off'}",
        **({"Logistic": "the coefficients are in the report"} if "coefficients" in report else {}),
        "Link": report["link"],
        "Models": f"bit-identical on {len(report['model_sha256'])} of {plan.clients} clients{own}",
        "Saved": f"report.json, report.html, {job_file_in(out).name} and pytorch_model.bin in {out}",
    }.items():
        screen.print(f"{name:<11} {value}", style="bold" if name == "Held-out" else None)


def _score(scores: dict[str, Any]) -> str:
    if "rmse" in scores:
        return f"rmse {scores['rmse']:.4g}"
    return "  ".join(f"{name} {scores[name]:.4f}" for name in ("accuracy", "auc", "ks") if scores.get(name) is not None)


def _round_line(row: dict[str, Any], clients: int) -> str:
    absent = [str(client) for client in range(clients) if client not in row["participants"]]
    parts = [
        f"round {row['round']:>3}",
        f"loss {row['loss']:.4f}" if row["epsilon"] is None else f"epsilon {row['epsilon']:.3f}",
        _score(row),
        f"all sites' auc {row['validation']['auc']:.4f}" if "auc" in (row["validation"] or {}) else "",
        f"up {size_text(row['bytes_up'])}",
        f"crypto {1000 * (row['encrypt_s'] + row['decrypt_s']):.1f} ms",
        f"clipped {row['clipped']:.2%}" if row["clipped"] else "",
        f"without client {', '.join(absent)}" if absent else "",
    ]
    return "  ".join(filter(None, parts))


def print_table(screen: Console, table: "Table") -> None:
    """As Markdown, so that it can be pasted."""
    rows = [table.columns, ["---"] * len(table.columns), *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    screen.print(f"\n{table.title}\n", style="bold")
    for row in rows:
        screen.print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    if table.note:
        screen.print(f"\n{table.note}")
