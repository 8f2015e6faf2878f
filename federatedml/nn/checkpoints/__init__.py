"""What a run leaves on disk so that another can go on from it, and how sites choose where to go on."""

from federatedml.nn.checkpoints._checkpoint import (
    Bookmark,
    Checkpoint,
    Lineage,
    allowing_numpy,
    folders_in,
    new_lineage,
    skip_ahead,
)
from federatedml.nn.checkpoints._lean import LEAN_FILE, is_lean, load_lean, loading_into, replaced_in, save_lean
from federatedml.nn.checkpoints._recovery import Recovery
from federatedml.nn.checkpoints._resuming import find_checkpoint
