"""What a secure trainer saves beside FATE's own files, so that a run can go on from a model or a checkpoint."""

from pathlib import Path
from typing import Any

from federatedml.nn.checkpoints import LEAN_FILE, replaced_in, save_lean
from federatedml.nn.model import TorchModel
from federatedml.nn.privacy import Ledger, carry_ledger
from federatedml.nn.training._rounds import RoundCallback
from federatedml.receipts import Receipt


class Saver:
    """Adds the round's bookmark, the privacy ledger, the receipt and a lean copy of the model, as each is needed."""

    def __init__(self, trainer: Any, rounds: RoundCallback | None) -> None:
        """There are no `rounds` under one of FATE's own aggregators."""
        self._trainer, self._rounds = trainer, rounds
        self.ledger: Ledger | None = None  # of the last run, if that was private
        self.receipt: Receipt | None = None  # of the last run, if that finished

    def add_to(self, folder: Path, is_checkpoint: bool, is_lean: bool) -> None:
        """After FATE has saved there. It cannot read a lean model's adapters back, so those are saved again."""
        if is_lean:
            save_lean(TorchModel(self._trainer.model), replaced_in(self._trainer.model), folder)
        if is_checkpoint:
            self._add_bookmark(folder, has_frozen=not is_lean)
        elif self.receipt:
            self.receipt.save_in(folder)
        if self.ledger:
            whole = "model.safetensors" if self._trainer.args.save_safetensors else "pytorch_model.bin"
            self.ledger.save_in(folder, LEAN_FILE if is_lean else whole)
        else:
            carry_ledger(self._trainer.model, folder)

    def save_round(self, folder: Path, earlier: Path | None) -> None:
        """The model's part of a round that is kept for recovery. A frozen base is left out."""
        trainer = self._trainer
        if not trainer.aggregator.model.names("frozen"):
            trainer.save_model(str(folder), _internal_call=True)
            return
        save_lean(trainer.aggregator.model, replaced_in(trainer.model), folder, earlier)
        self._add_bookmark(folder, has_frozen=False)
        if self.ledger:
            self.ledger.save_in(folder, LEAN_FILE)

    def _add_bookmark(self, folder: Path, has_frozen: bool) -> None:
        if self._rounds and self._rounds.run and (bookmark := self._rounds.bookmark):
            stored = self._trainer.aggregator.stored_state(has_frozen)
            bookmark.save(folder, self._trainer.state.global_step, self._rounds.run.lineage, stored)
