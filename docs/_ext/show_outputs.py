"""A Sphinx extension that puts what each code block prints and draws below it.

Notebook extensions would need their own markup for each block, and cannot run the shell and TOML
blocks. With this one, the pages keep plain fences and read well unbuilt.
"""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from page_runner import BLOCK, Output, PageError, outputs_of
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

logger = logging.getLogger(__name__)
_outputs: dict[str, list[Output]] = {}


def every_page(app: Sphinx, env: BuildEnvironment, *changes: set[str]) -> list[str]:
    """An unchanged page is outdated too if the package changed; the runner's cache knows."""
    return sorted(env.found_docs)


def run_pages(app: Sphinx, env: BuildEnvironment, names: list[str]) -> None:
    def outputs(name: str) -> list[Output]:
        try:
            return outputs_of(Path(env.doc2path(name)).read_text(encoding="utf-8"))
        except PageError as error:
            logger.warning("The page's examples failed:\n%s", error, location=name)
            return []

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        _outputs.update(zip(names, pool.map(outputs, names)))


def insert_outputs(app: Sphinx, name: str, source: list[str]) -> None:
    outputs = iter(_outputs.get(name, []))
    folder = Path(app.env.doc2path(name)).parent

    def with_output(block: re.Match[str]) -> str:
        output = next(outputs, Output("", []))
        parts = [block[0]]
        if output.text:
            # Longer than any run of backticks in the text, so that the text cannot close it.
            fence = "```" + max(re.findall("`+", output.text), key=len, default="")
            parts.append(f"{fence}{{code-block}} text\n:class: output\n\n{output.text}\n{fence}")
        for picture in output.pictures:
            path = Path(os.path.relpath(picture, folder)).as_posix()
            parts.append(f"![The figure that the code above draws]({path})")
        return "\n\n".join(parts)

    source[0] = BLOCK.sub(with_output, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-get-outdated", every_page)
    app.connect("env-before-read-docs", run_pages)
    app.connect("source-read", insert_outputs)
    return {"parallel_read_safe": True}
