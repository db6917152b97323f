"""A Sphinx extension that makes a Jupyter notebook of each tutorial, and links it below the page's title."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

OUT = Path(__file__).parent / "gallery"
_BLOCK = re.compile(r"```(python|py|sh)\n(.*?)```\n", re.S)
_HOSTED = "on_a_gpu"  # the tutorial that is set up for a hosted GPU
_INSTALL = """\
# Where cortorch is not installed, upload its wheel beside this notebook.
# In a checkout, `pip wheel --no-deps .` makes one.
import glob, importlib.util
if not importlib.util.find_spec("cortorch"):
    (wheel,) = glob.glob("cortorch-*.whl")
    %pip install --quiet {wheel}"""


def _text(markdown: str) -> dict[str, Any]:
    """A link to another page of the manual would lead nowhere, so only its words are kept."""
    source = re.sub(r"\[([^]]+)\]\((?!http)[^)]+\)", r"\1", markdown)
    return {"cell_type": "markdown", "metadata": {}, "source": source.strip()}


def _code(source: str) -> dict[str, Any]:
    return {"cell_type": "code", "metadata": {}, "source": source.strip(), "outputs": [], "execution_count": None}


def notebook(page: Path) -> dict[str, Any]:
    """`python` blocks are cells, `sh` blocks are commands, and a `py` block is the script that the text names last."""
    first, *rest = _BLOCK.split(page.read_text("utf-8"))
    cells, before = [_text(first), *[_code(_INSTALL)] * (page.stem == _HOSTED)], first
    for kind, code, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if kind == "sh":
            code = re.sub(r"^(?=.)", "!", code, flags=re.M)
        elif kind == "py":
            script = re.findall(r"`(\w+\.py)`", before)[-1]
            code = f"%%writefile {script}\n{code}"
        cells.append(_code(code))
        for figure in re.findall(r'"(\w+\.png)"', code):
            cells.append(_code(f'import IPython.display\n\nIPython.display.Image("{figure}")'))
        cells += [_text(after)] if after.strip() else []
        before = after
    metadata: dict[str, Any] = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    if page.stem == _HOSTED:
        metadata["accelerator"] = "GPU"
    return {"nbformat": 4, "nbformat_minor": 4, "metadata": metadata, "cells": cells}


def offer(app: Any, page: str, source: list[str]) -> None:
    if page.startswith("tutorials/"):
        file = OUT / f"{Path(page).name}.ipynb"
        file.write_text(json.dumps(notebook(Path(app.env.doc2path(page))), indent=1), "utf-8")
        title, _, text = source[0].partition("\n")
        source[0] = f"{title}\n\n{{download}}`Download this tutorial as a notebook </gallery/{file.name}>`\n{text}"


def setup(app: Any) -> None:
    app.connect("source-read", offer)
