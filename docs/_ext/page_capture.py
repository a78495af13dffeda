"""Collects a block's pictures, inside the program that `page_runner` makes of a page."""

import os
import shutil
import sys
from pathlib import Path

_seen_files: set[Path] = set()


def end_block(number: int, marker: str) -> None:
    """Save the open figures, or else the PNG files that the block wrote, and mark its end."""
    results = Path(os.environ["PAGE_PICTURES"])
    new_files = sorted(set(Path().glob("*.png")) - _seen_files)
    _seen_files.update(new_files)

    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot and pyplot.get_fignums():
        for count, label in enumerate(pyplot.get_fignums()):
            target = results / f"{number}-{count:02}.png"
            pyplot.figure(label).savefig(target, dpi=110, bbox_inches="tight")
        pyplot.close("all")
    else:
        for count, path in enumerate(new_files):
            shutil.copy(path, results / f"{number}-{count:02}.png")
    print(end=marker, flush=True)
