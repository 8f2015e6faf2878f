"""The page of `flashe reproduce`: our results beside the paper's. Every remark is worked out from the figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from federatedml.bench.paper._ciphers import DROPOUT_RATES, crossover
from federatedml.bench.paper._figures import CROSSOVER, HE_TABLE, MB, MODELS, SCHEMES
from federatedml.bench.paper.cost import Assumptions
from federatedml.bench.timing import seconds_text, spread_text
from federatedml.checks import size_text
from federatedml.reports import PHASES, Page, Table, lines, stacked_bars

Results = dict[str, Any]

CURVE_ROWS = 300  # held-out rows behind each point of a curve


def write_report(results: Results, assumptions: Assumptions, path: Path) -> None:
    page = Page("FLASHE's evaluation, rerun")
    page.text(
        "The paper is Jiang, Wang and Liu, arXiv:2109.00675. It gave each of ten clients 16 cores of its own, in five "
        f"regions. Here all parties share one machine ({results['machine']}), so compare ratios and not seconds."
    )
    if results["quick"]:
        page.text(
            "This is a quick run on tiny subsets. It shows that the experiments work, and says little about training."
        )
    if "gru" not in results["data"]:
        page.text("The GRU is left out, as no Shakespeare data was given.")
    for section in (_he_table, _dense_rounds, _curves, _sparse_rounds, _dropout, _precomputation):
        section(page, results)
    _cost(page, results, assumptions)
    page.write(path, results)


def _he_table(page: Page, results: Results) -> None:
    page.heading("The schemes on their own")
    for length, paper in HE_TABLE.items():
        rows = []
        for method, ours in results["he"][str(length)].items():
            forms = zip(
                ("bytes", "encrypt", "decrypt", "add"), (size_text, *[seconds_text] * 3), paper[method], strict=True
            )
            cells = [
                f"{form(ours[key])} ({'out of memory' if theirs is None else form(theirs)})"
                for key, form, theirs in forms
            ]
            rows.append([method, *cells, ours["how"]])
        page.table(
            Table(
                f"{length:,} 16-bit values: ours (the paper's)",
                ["Method", "Size", "Encrypt", "Decrypt", "Add ten", "How"],
                rows,
            )
        )
    last = results["he"][str(max(HE_TABLE))]
    page.text(
        "Our FV and CKKS use the smallest secure parameters, not the paper's. It finds them 26 and 42 times "
        f"FLASHE's size; we find {last['fv']['bytes'] / last['flashe']['bytes']:.1f} and "
        f"{last['ckks']['bytes'] / last['flashe']['bytes']:.1f} times."
    )


def _dense_rounds(page: Page, results: Results) -> None:
    page.heading("A round under five schemes")
    _breakdown(page, results, "rounds")
    rows, ratios = [], []
    for name, schemes in results["rounds"].items():
        for scheme, row in schemes.items():
            ratio, hours = _seconds(row) / _seconds(schemes["plain"]), MODELS[name].hours
            if scheme == "flashe":
                ratios.append(ratio)
            share = (row["encrypt_s"] + row["decrypt_s"]) / sum(row[key] for key in PHASES.values())
            versus = f"{ratio:.3f} ({hours[SCHEMES.index(scheme)] / hours[0]:.2f})"
            rows.append(
                [
                    _title(results, name),
                    scheme,
                    _time(row),
                    versus,
                    f"{share:.2%}",
                    size_text(_traffic(row)),
                    row["how"],
                ]
            )
    columns = ["Model", "Scheme", "A round", "x plain (the paper's)", "On encryption", "Traffic", "How"]
    page.table(
        Table(
            "One client's round",
            columns,
            rows,
            "Medians, ± half the interquartile range. A time without that is of one round.",
        )
    )
    page.text(
        f"FLASHE takes {_between(ratios, '.3f')} times plain's time, and in the paper up to 1.06. We differ on "
        "traffic: the paper counts plaintext at 20 bits a value, the same as FLASHE, and our plain sends float32. "
        "Paillier's ratio is far above the paper's wherever clients have far fewer than its 16 cores each."
    )


def _curves(page: Page, results: Results) -> None:
    page.heading("Learning curves")
    scope = results["scope"]
    panels = {
        _title(results, name): {v: run["curve"] for v, run in runs.items()} for name, runs in results["curves"].items()
    }
    page.figure(
        lines(panels, "round", "held-out accuracy"),
        f"Measured: {scope['curve_clients']} clients and {scope['curve_rounds']} rounds, one seed. The sparse runs "
        "send 80, 40 and 20% in their first three rounds; the paper stays ten rounds at each. "
        f"A point scores at most {CURVE_ROWS} held-out rows.",
    )
    rows = []
    for name, runs in results["curves"].items():
        full, model = runs["full precision"]["accuracy"], MODELS[name]
        scores = [f"{run['accuracy']:.4f} ({run['accuracy'] - full:+.4f})" for run in list(runs.values())[1:]]
        subset = f"{scope['curve_rows'][name]:,} / {scope['test_rows'][name]:,}"
        rows.append(
            [
                _title(results, name),
                subset,
                f"{full:.4f}",
                *scores,
                f"{model.accuracy} on {model.data}, {model.rounds} rounds",
            ]
        )
    columns = ["Model", "Rows a client / held out", "Full precision", "16 bits", "16 bits, top 10%", "The paper's peak"]
    page.table(
        Table("Final accuracy (gap to full precision)", columns, rows, "These runs stop far short of convergence.")
    )


def _sparse_rounds(page: Page, results: Results) -> None:
    page.heading("Top 10% sparsification")
    _breakdown(page, results, "sparse")
    rows, savings = [], []
    for name, schemes in results["sparse"].items():
        savings.append(schemes["paillier"]["bytes_up"] / schemes["flashe"]["bytes_up"])
        for scheme, row in schemes.items():
            upload = f"{row['bytes_up'] / MODELS[name].parameters:.3f}"
            rows.append([_title(results, name), scheme, _time(row), upload, size_text(row["bytes_down"]), row["how"]])
    page.table(
        Table(
            "One client's sparse round", ["Model", "Scheme", "A round", "Bytes up a parameter", "Download", "How"], rows
        )
    )
    page.text(
        f"Unbatched Paillier uploads {_between(savings, '.0f')} times what FLASHE does. The paper reports up to "
        "48 times, and about 0.5 bytes a parameter for FLASHE, because it sends positions as a bitmap."
    )


def _dropout(page: Page, results: Results) -> None:
    page.heading("Double against single masking")
    panels, rows = {}, []
    for clients, costs in results["dropout"].items():
        panels[f"{clients} clients"] = {
            name: (DROPOUT_RATES, [1000 * s for s in cost["seconds"]]) for name, cost in costs.items()
        }
        rates = [crossover(costs["double"][key], costs["single"][key]) for key in ("seconds", "masks")]
        rows.append(
            [clients, *("none found" if rate is None else f"{rate:.2f}" for rate in rates), f"near {CROSSOVER}"]
        )
    scope = results["scope"]
    values, draws = scope["dropout_values"], scope["dropout_draws"]
    caption = f"Measured: a survivor's mean time on {values:,} values, over {draws} random sets of survivors."
    page.figure(lines(panels, "dropout rate", "ms to encrypt and decrypt"), caption)
    note = "By the paper's Theorem 2 the rate nears 0.5 as clients grow many, so 0.4 is a round figure."
    page.table(
        Table(
            "The dropout rate at which single masking overtakes double",
            ["Clients", "By time", "By masks made", "The paper"],
            rows,
            note,
        )
    )


def _precomputation(page: Page, results: Results) -> None:
    page.heading("Mask precomputation")
    rows = []
    for name, runs in results["precompute"].items():
        off, on = (runs[key]["encrypt"]["median"] + runs[key]["decrypt"]["median"] for key in ("off", "on"))
        rows.append([MODELS[name].title, *map(seconds_text, (off, on, off - on, MODELS[name].precomputation_saves))])
    note = "Measured on one thread, with verification. We save far less than the paper, as our masks cost far less."
    page.table(
        Table("Encryption and decryption in a round", ["Model", "Off", "On", "Saved", "Saved in the paper"], rows, note)
    )


def _cost(page: Page, results: Results, assumptions: Assumptions) -> None:
    page.heading("Time, traffic and cost to convergence")
    rows = []
    for name, schemes in results["rounds"].items():
        model = MODELS[name]
        for scheme, row in schemes.items():
            ours = assumptions.project(name, results["scope"]["clients"], _seconds(row), _traffic(row))
            theirs = (column[SCHEMES.index(scheme)] for column in (model.hours, model.gigabytes, model.dollars))
            cells = [f"{mine:,.2f} ({paper:.2f})" for mine, paper in zip(ours, theirs, strict=True)]
            rows.append([_title(results, name), scheme, f"{assumptions.rounds[name]:g}", *cells])
    prices = ", ".join(f"{name} ${price:g}" for name, price in assumptions.prices.items())
    note = f"Projected from the rounds above, on their subsets, at {prices}. Set your own with --price and --rounds."
    page.table(
        Table("Ours (the paper's)", ["Model", "Scheme", "Rounds", "Hours", "GB a client", "Dollars"], rows, note)
    )


def _breakdown(page: Page, results: Results, key: str) -> None:
    times, traffic = {}, {}
    for name, schemes in results[key].items():
        rows = {scheme if row["how"] == "measured" else f"{scheme} *": row for scheme, row in schemes.items()}
        times[_title(results, name)] = {
            bar: {phase: row[part] for phase, part in PHASES.items()} for bar, row in rows.items()
        }
        traffic[_title(results, name)] = {
            bar: {way: row[f"bytes_{way}"] / MB for way in ("up", "down")} for bar, row in rows.items()
        }
    scope = results["scope"]
    subsets = ", ".join(f"{scope['rows'][name]:,} for the {MODELS[name].title}" for name in results[key])
    how = "Measured on real FATE; * is extrapolated from a sample."
    page.figure(
        stacked_bars(times, "seconds a round"),
        f"{how} {scope['clients']} clients on an emulated {results['link'] / 1e6:g} Mbit/s link. "
        f"Rows a client: {subsets}.",
    )
    page.figure(stacked_bars(traffic, "MB a round, for one client"), how)


def _title(results: Results, name: str) -> str:
    return f"{MODELS[name].title} on {results['data'][name]}"


def _seconds(row: Results) -> float:
    return float(row["seconds"]["median"])


def _time(row: Results) -> str:
    return spread_text(row["seconds"]) if row["seconds"]["samples"] > 1 else seconds_text(_seconds(row))


def _traffic(row: Results) -> float:
    return float(row["bytes_up"] + row["bytes_down"])


def _between(values: Iterable[float], form: str) -> str:
    ordered = sorted(values)
    return f"{ordered[0]:{form}} to {ordered[-1]:{form}}"
