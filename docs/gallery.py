"""A Sphinx extension that runs the examples and the tutorials, and puts their figures into the site.

What they draw is kept in docs/gallery/, and made again when its script has changed.
"""

from __future__ import annotations

import ast
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent
EXAMPLES, OUT = DOCS.parent / "examples", DOCS / "gallery"
SECTIONS = {"Your own circuits": "*.py", "Models from papers": "papers/*.py"}
ARGUMENTS = {"microcircuit": ["--fraction", "0.1"], "gcal": ["1000"]}
BLOCK = re.compile(r"```python\n(.*?)```\n", re.S)


def run(source: Path) -> str:
    """What an example, or a tutorial's code, prints."""
    log = OUT / f"{source.stem}.txt"
    if not log.exists() or log.stat().st_mtime < source.stat().st_mtime:
        code = [str(source)] if source.suffix == ".py" else ["-c", "\n".join(BLOCK.findall(source.read_text()))]
        command = [sys.executable, *code, *ARGUMENTS.get(source.stem, [])]
        done = subprocess.run(
            command, cwd=OUT, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{source} failed:\n{done.stderr}")
        log.write_text(done.stdout)
    return log.read_text()


def write(path: Path, text: str) -> None:
    if not path.exists() or path.read_text() != text:
        path.write_text(text)


def build(app: Any) -> None:
    OUT.mkdir(exist_ok=True)
    scripts = {title: sorted(EXAMPLES.glob(pattern)) for title, pattern in SECTIONS.items()}
    sources = [*(script for own in scripts.values() for script in own), *(DOCS / "tutorials").glob("*.md")]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        printed = dict(zip(sources, pool.map(run, sources), strict=True))
    index = "# Gallery\n\nEach figure was drawn by its script when this site was built.\n"
    for title, own in scripts.items():
        index += f"\n## {title}\n\n```{{toctree}}\n:hidden:\n" + "".join(f"{script.stem}\n" for script in own) + "```\n"
        for script in own:
            name, text = script.stem, script.read_text()
            summary = " ".join((ast.get_docstring(ast.parse(text)) or "").split("\n\n")[0].split())
            figures = sorted({*re.findall(r'"(\w+\.png)"', text)})
            command = " ".join(["python", script.relative_to(DOCS.parent).as_posix(), *ARGUMENTS.get(name, [])])
            output = re.sub(r"(\d\.\d{3})\d+", r"\1", printed[script]).replace(', "', ',\n "')
            page = f"# {name}\n\n{summary}\n\n" + "".join(f"![{name}]({figure})\n\n" for figure in figures)
            write(OUT / f"{name}.md", f"{page}```text\n$ {command}\n{output}```\n\n```python\n{text}```\n")
            index += f"\n[{name}]({name}.md): {summary}\n\n"
            index += f"```{{image}} {figures[0]}\n:width: 420px\n:target: {name}.html\n```\n"
    write(OUT / "index.md", index)


def show_figures(app: Any, page: str, source: list[str]) -> None:
    """Put each figure that a tutorial saves below the code that saves it."""

    def with_figures(block: re.Match[str]) -> str:
        return block[0] + "".join(f"\n![{name}](/gallery/{name})\n" for name in re.findall(r'"(\w+\.png)"', block[1]))

    if page.startswith("tutorials/"):
        source[0] = BLOCK.sub(with_figures, source[0])


def setup(app: Any) -> None:
    app.connect("builder-inited", build)
    app.connect("source-read", show_figures)
