"""A Sphinx extension that writes formulas as MathML, which a browser draws by itself, with no network."""

from __future__ import annotations

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert


def _mathml(formula: str, display: str) -> str:
    text = convert(" ".join(formula.split()), display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", text):
        raise ValueError(f"{unknown[0]} cannot be drawn, in: {formula}")
    return text


def inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def block(writer: Any, node: nodes.math_block) -> None:
    """Each of several formulas gets a line of its own."""
    text = node.astext()
    formulas = [text] if "\\begin" in text else re.split(r"\n\n|\\\\|\\qquad", text.replace("&", ""))
    writer.body += [f'<div class="formula">{_mathml(each, "block")}</div>' for each in formulas if each.strip()]
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
