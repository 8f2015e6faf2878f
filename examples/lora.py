"""LoRA on a small GPT-2, with nothing downloaded. It needs `peft`, and not this package.

prepare DIR         Make a base that has read only the Apache licence, give two sites a part each of Python's
                    reference manual (from the standard library, under the PSF licence), and write DIR/job.yaml.
score DIR ADAPTER   Print the loss on a held-out part, without the adapter and with it.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import peft
import torch
from transformers import GPT2Config, GPT2LMHeadModel

ROOT = Path(__file__).resolve().parents[1]
PARTS = {"guest": slice(0, 48_000), "host": slice(48_000, 80_000), "held_out": slice(80_000, 96_000)}


def rows_of(text: bytes) -> torch.Tensor:
    return torch.tensor(list(text[: len(text) // 64 * 64])).view(-1, 64)


def prepare(folder: Path) -> None:
    torch.manual_seed(0)
    size = {"vocab_size": 256, "n_positions": 64, "n_embd": 64, "n_layer": 2, "n_head": 2}
    base = GPT2LMHeadModel(
        GPT2Config(**size, bos_token_id=0, eos_token_id=0, attn_pdrop=0, resid_pdrop=0, embd_pdrop=0)
    )
    optimizer, rows = (
        torch.optim.Adam(base.parameters(), 3e-3),
        rows_of(b" ".join((ROOT / "LICENSE").read_bytes().split())),
    )
    for _ in range(300):
        batch = rows[torch.randint(len(rows), (16,))]
        optimizer.zero_grad()
        base(batch, labels=batch).loss.backward()
        optimizer.step()
    base.save_pretrained(folder / "base")

    manual = " ".join(" ".join(topics.values()).split()).encode()
    for name, part in PARTS.items():
        (folder / f"{name}.txt").write_bytes(manual[part])
    job = (ROOT / "conf/lora.yaml").read_text().replace("/path/to/base", str(folder / "base"))
    (folder / "job.yaml").write_text(job)


@torch.no_grad()
def score(folder: Path, adapter: Path) -> None:
    rows, base = rows_of((folder / "held_out.txt").read_bytes()), GPT2LMHeadModel.from_pretrained(folder / "base")
    print(f"base {base(rows, labels=rows).loss:.4f}")
    print(f"tuned {peft.PeftModel.from_pretrained(base, adapter)(rows, labels=rows).loss:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["prepare", "score"])
    parser.add_argument("dir", type=Path)
    parser.add_argument("adapter", type=Path, nargs="?", help="a folder with adapter_config.json in it, or below it")
    options = parser.parse_args()
    if options.action == "prepare":
        prepare(options.dir.resolve())
    elif found := sorted(options.adapter.rglob("adapter_config.json") if options.adapter else ()):
        score(options.dir, found[0].parent)
    else:
        parser.error("score needs the folder of a saved adapter")
