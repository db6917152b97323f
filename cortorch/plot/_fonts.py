"""Drawing names in any script."""

from __future__ import annotations

import functools
from pathlib import Path

from matplotlib import font_manager

from cortorch._util import checks as check


@functools.cache
def _has(font: str, letter: str) -> bool:
    try:
        return font_manager.get_font(font).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # the font was removed, or is damaged
        return False


def lettering(text: str) -> tuple[str, Path]:
    """`text` as it can be drawn, and the font to draw it in. Letters that no installed font has become their codes."""
    usual = str(font_manager.findfont("DejaVu Sans"))
    # Matplotlib's "Last Resort" claims every letter, and draws a box for it.
    others = sorted(font.fname for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    for font in (usual, *others):
        if all(_has(font, letter) for letter in text):
            return text, Path(font)
    problem = "no installed font has the letters of some names, so they are drawn as codes"
    check.warn("figures", f"{problem}. The Noto fonts have most scripts.")
    return "".join(letter if _has(usual, letter) else ascii(letter)[1:-1] for letter in text), Path(usual)
