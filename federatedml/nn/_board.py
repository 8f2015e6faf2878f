"""What FATE Board and the logs show of a run.

Board draws only three kinds of metric: `loss` as one chart, `summary` as a key and value table,
and `data_split` as rows, of which it labels the last "total". It refreshes only logs while a job runs.
"""

import logging
from typing import Any

from fate.arch import Context

from federatedml.checks import size_text
from federatedml.framework.arbiter import ArbiterRound
from federatedml.framework.client import ClientRound
from federatedml.framework.job import Plan
from federatedml.framework.protocol import StateMachine

logger = logging.getLogger("federatedml.rounds")

_MOST_LISTED = 10


class Board:
    """Reports each round to the log and to FATE Board, and sums the run up at its end."""

    def __init__(self, ctx: Context, plan: Plan, setup_bytes: int, is_pinned: bool | None = None) -> None:
        """The arbiter cannot tell whether a site has pinned identities."""
        self._ctx, self._plan, self._setup_bytes = ctx, plan, setup_bytes
        in_force = {"verified": plan.protection.verifies, "pairwise": plan.protection.pairwise, "pinned": is_pinned}
        self._protections = {name: "yes" if is_on else "no" for name, is_on in in_force.items() if is_on is not None}
        sent = "terms, keys and the first weights" if plan.terms.resumes_after is None else "terms, keys and hashes"
        protections = ", ".join(f"{name}: {answer}" for name, answer in self._protections.items())
        logger.info("set-up took %s, for %s. %s", size_text(setup_bytes), sent, protections)
        self._rows: list[dict[str, Any]] = []
        self._notes: dict[str, Any] = {}
        self.note(**{f"open_to_{name}": text for name, text in plan.protection.exposures.items()})
        if plan.settings.privacy:
            self.note(noise_shared="yes" if plan.protection.distributes_noise else "no")
        if plan.rounds_done:
            self.note(
                resumed_after_round=plan.rounds_done, shown="only the rounds since then, in every table and total"
            )
        self._given_up = 0
        self._validation: dict[str, Any] = {}

    def note(self, **facts: Any) -> None:
        """For the summary."""
        self._notes.update(facts)

    def client_round(self, record: ClientRound) -> None:
        self._given_up += record.is_given_up
        spent = {} if record.epsilon is None else {"epsilon_spent": round(record.epsilon, 4)}
        self.note(**spent)
        if not record.participants:
            return
        if record.loss is not None:
            self._ctx.sub_ctx("rounds").indexed_ctx(record.round).metrics.log_loss("loss", record.loss)
            self.note(global_loss=record.loss)
        if record.validation:
            self._validated(record.round, record.validation)
        seconds = record.train_s + record.encrypt_s + record.decrypt_s + record.wait_s
        crypto = record.encrypt_s + record.decrypt_s
        self._row(
            record,
            masking=record.masking,
            bytes_up=record.bytes_up,
            bytes_down=record.bytes_down,
            seconds=round(seconds, 4),
            crypto_seconds=round(crypto, 4),
            clipped_share=round(record.clipped, 6),
            **spent,
        )
        self._log(record, f"{size_text(record.bytes_up)} up, {size_text(record.bytes_down)} down", seconds, crypto)

    def arbiter_round(self, record: ArbiterRound) -> None:
        seconds = record.add_s + record.wait_s
        self._given_up += not record.participants
        traffic = {"bytes_in": record.bytes_in, "bytes_out": record.bytes_out}
        self._row(record, **traffic, seconds=round(seconds, 4), crypto_seconds=round(record.add_s, 4))
        self._log(record, f"{size_text(record.bytes_in)} in, {size_text(record.bytes_out)} out", seconds, record.add_s)

    def close(self, total_bytes: int) -> None:
        plan = self._plan
        round_bytes = sum(row[name] for row in self._rows for name in row if name.startswith("bytes_"))
        if self._rows:
            totals = {name: _total(name, [row[name] for row in self._rows]) for name in self._rows[0]}
            covered = {"round": f"total of {plan.rounds_done + 1} to {self._rows[-1]['round']}"}
            self._show(totals | covered if plan.rounds_done else totals)
        if self._validation:  # Board labels the last row "total", so it says the last round's again
            self._show_validation(plan.rounds + 1, self._validation | {"index": "total", "round": "total"})
        summary: dict[str, Any] = {
            "scheme": plan.settings.scheme,
            "bits": plan.coding.bits if plan.settings.scheme_class.encrypts else 32,
            "clients": plan.clients,
            "parameters": plan.coding.layout.size,
            "rounds": self._rows[-1]["round"] if self._rows else plan.rounds,
            **self._protections,
            "round_bytes": round_bytes,
            "setup_bytes": self._setup_bytes,
            "closing_and_catch_up_bytes": total_bytes - self._setup_bytes - round_bytes,
            "total_bytes": total_bytes,
        }
        if StateMachine(plan).can_give_up:
            summary["rounds_given_up"] = self._given_up
        self._ctx.metrics.log_metrics(summary | self._notes, "summary", "summary")

    def _show_validation(self, index: int, row: dict[str, Any]) -> None:
        self._ctx.sub_ctx("validation").indexed_ctx(index).metrics.log_metrics(row, "validation", "data_split")

    def _validated(self, round_index: int, scores: dict[str, float]) -> None:
        self._validation = {"index": round_index, "round": round_index, **scores}
        self._show_validation(round_index, self._validation)
        self.note(**{f"validation_{name}": value for name, value in scores.items()})
        text = ", ".join(f"{name.replace('_', ' ')} {value:.6g}" for name, value in scores.items())
        logger.info("validation of round %d, over all sites: %s", round_index, text)

    def _row(self, record: ClientRound | ArbiterRound, **columns: Any) -> None:
        row = {"index": record.round, "round": record.round, "participants": self._who(record), **columns}
        self._show(row)
        self._rows.append(row)

    def _who(self, record: ClientRound | ArbiterRound) -> str:
        """By party id. In a large job, it is shorter to say who was not there."""
        ids = [client.party_id for client in self._plan.parties.clients]
        if len(record.participants) <= _MOST_LISTED:
            return ", ".join(ids[client] for client in record.participants)
        absent = [party_id for client, party_id in enumerate(ids) if client not in record.participants]
        return f"all but {', '.join(absent)}" if absent else "all"

    def _show(self, row: dict[str, Any]) -> None:
        self._ctx.sub_ctx("rounds").indexed_ctx(len(self._rows)).metrics.log_metrics(row, "rounds", "data_split")

    def _log(self, record: ClientRound | ArbiterRound, traffic: str, seconds: float, crypto: float) -> None:
        loss = ""
        if isinstance(record, ClientRound):
            loss = f"loss {record.loss:.4f}, " if record.epsilon is None else f"epsilon {record.epsilon:.3f} spent, "
        present = f"{len(record.participants)} of {self._plan.clients} clients"
        timing = f"{seconds:.2f} s ({1000 * crypto:.1f} ms on {self._plan.settings.scheme})"
        logger.info("round %d/%d: %s%s, %s, %s", record.round, self._plan.rounds, loss, present, traffic, timing)


def _total(name: str, column: list[Any]) -> Any:
    if name in ("index", "round"):
        return "total"
    if name == "epsilon_spent":
        return column[-1]
    if isinstance(column[0], str):
        return column[0] if len(set(column)) == 1 else "varies"
    return round(sum(column) / (len(column) if name == "clipped_share" else 1), 6)
