"""Which checkpoint a call of `train` goes on from, if any. All sites, and all of a site's processes, take the same."""

from pathlib import Path
from typing import Any

from federatedml.errors import ConfigError
from federatedml.framework.client import agree_on_checkpoint
from federatedml.framework.job import Settings
from federatedml.framework.wire import Link, Wish
from federatedml.nn.checkpoints._checkpoint import Checkpoint, folders_in, up_to
from federatedml.nn.checkpoints._recovery import Recovery
from federatedml.nn.ranks import Ranks


def find_checkpoint(
    arguments: Any, by_epoch: bool, settings: Settings, link: Link | None, ranks: Ranks, resume_from: str | bool | None
) -> tuple[Checkpoint | None, Recovery | None]:
    """Only a party's first process has a link to ask the other sites, and keeps rounds for recovery."""

    def agree(link: Link, recovery: Recovery) -> str | None:
        held, wish = _on_offer(resume_from, arguments, recovery, by_epoch)
        count = agree_on_checkpoint(link, held, wish, settings) if held else None
        return None if count is None else str(held[count].folder.absolute())

    recovery = Recovery(arguments.output_dir, link.parties.name(link.me)) if link else None
    folder = ranks.on_rank_zero(lambda: agree(link, recovery) if link and recovery else None)
    if folder and not ranks.gather([Path(folder).exists()]).all():
        raise ConfigError(f"to resume, all of this party's processes must see {folder}: share it, or remove it")
    return Checkpoint.read(Path(folder)) if folder else None, recovery


def _on_offer(
    resume_from: str | bool | None, arguments: Any, recovery: Recovery, by_epoch: bool
) -> tuple[dict[int, Checkpoint], Wish]:
    """The checkpoints that this site could begin at, and whether it must."""

    def latest_in(parent: str | Path | None) -> dict[int, Checkpoint]:
        folders = folders_in(Path(parent)) if parent else []
        return up_to(folders[-1], by_epoch) if folders else {}

    kept = latest_in(recovery.folder) if recovery.is_automatic or resume_from is True else {}
    if not resume_from:
        return (kept, Wish.IF_ALL_CAN) if kept else (latest_in(arguments.resume_from_checkpoint), Wish.IF_ANOTHER_MUST)
    saved = latest_in(arguments.output_dir) if resume_from is True else up_to(Path(resume_from), by_epoch)
    if kept:
        saved = {count: checkpoint for count, checkpoint in saved.items() if checkpoint.is_in_past_of(kept[max(kept)])}
    if not saved and not kept:
        raise ConfigError(f"there is no checkpoint to resume from in {arguments.output_dir}")
    return saved | kept, Wish.MUST_RESUME
