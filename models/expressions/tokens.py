"""Text to tokens, including the signs that come from pasting a typeset formula."""

import re
import unicodedata

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣", "-")
    | dict.fromkeys("×·⋅∙•∗✕⨯", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\u2061\ufeff\u00ad", "")
    | {"\u2062": "*", "ˆ": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "∞": "inf"}
    | {"∧": " and ", "∨": " or ", "¬": " not ", "½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)", "⅓": "(1/3)", "⅔": "(2/3)"}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ", "0123456789+-n")
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ]+")
_TOKEN = re.compile(r"(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\w+|\*\*|[<>=!]=|&&|\|\||\S")
_SYNONYMS = {"**": "^", "=": "==", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "~": "not"}


def plain(text: str) -> str:
    """Return the text with typeset signs replaced by typed ones."""
    if text.isascii():
        return text
    # Before normalising, which would turn the square of x into the name x2.
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0].translate(_RAISED)})", text)
    return unicodedata.normalize("NFKC", text.translate(_SIGNS))


def tokenize(text: str) -> list[tuple[str, int]]:
    """Return each token of plain text with its position, and then an empty one for the end."""
    return [(_SYNONYMS.get(match[0], match[0]), match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
