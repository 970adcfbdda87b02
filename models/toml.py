"""TOML as people type it, and the place in it that an error is about."""

import re
import tomllib
from typing import Any

from .errors import ModelError
from .expressions.tokens import plain
from .limits import MAX_FILE_DEPTH, require_within
from .names import shown

# Comments and strings, which repairs leave alone, then the things that they change.
_PIECE = re.compile(
    r"""(?P<kept>\#[^\n]*|\"\"\"[\s\S]*?(?:\"\"\"|\Z)|'''[\s\S]*?(?:'''|\Z)|"(?:[^"\\\n]|\\.)*+[”"]?|'[^'\n]*+'?)"""
    r"""|[“„”](?P<double>[^“”"\n]*+)[“”"]?|[‘’](?P<single>[^‘’'\n]*+)[‘’']?"""
    r"""|(?P<word>[^\s#"'“„”‘’=,\[\]{}]++)(?P<key>[^\S\n]*=)?"""
    r"""|(?P<space>[^\S\n])"""
)
_DOTTED = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){2,}+""")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_POSITION = re.compile(r"\(at line (\d+), column (\d+)\)")
_QUOTED = re.compile(r"'([^']+)'|\"([^\"]+)\"")


def read_toml(text: str) -> dict[str, Any]:
    """Parse TOML, forgiving what has only one reading: Greek keys, typeset quotes and signs, and numbers like .5.

    The fence around a block copied from Markdown is skipped too.
    """
    # The parser's time grows as the square of the number of parts in a dotted key.
    for key in _DOTTED.finditer(text):
        require_within(key[0].count("."), MAX_FILE_DEPTH, "levels in a dotted key", "Check that it is a model file.")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_PIECE.sub(_repaired, text))
    except RecursionError:
        raise ModelError(f"The file is nested too deeply. The limit is {MAX_FILE_DEPTH} levels.") from None
    except ValueError as error:
        raise ModelError(_explained(str(error), text)) from None


def _repaired(match: re.Match[str]) -> str:
    if match["word"] is not None and match["word"].startswith("```"):
        return ""
    if match["kept"] is not None:
        return match[0]
    if match["space"] is not None:
        return " "
    if match["word"] is None:
        return f'"{match["double"] or match["single"] or ""}"'
    word = plain(match["word"])
    if match["key"]:
        return ".".join(f'"{part}"' for part in word.split(".")) + " ="
    if _NUMBER.fullmatch(word) and not word.lstrip("+-").isdigit():
        return repr(float(word))
    return word.lower() if word.lower() in ("true", "false", "inf", "-inf") else word


def _explained(message: str, text: str) -> str:
    position = _POSITION.search(message)
    if position is None:
        return f"This is not valid TOML: {message[:200]}. Check that every quote and bracket is closed."
    number = int(position[1])
    line = text.split("\n")[number - 1].strip()
    value = line.partition("=")[2].partition("#")[0].strip()[:200]
    if comma := re.search(r"=\s*([-+−]?[0-9][0-9.]*,[0-9]+)", line[:1000]):
        decimal = comma[1].replace(".", "").replace(",", ".")
        advice = f"{comma[1]} has a comma. Write {decimal} if it is a decimal comma, and no separators of thousands."
    elif "overwrite" in message or "twice" in message:
        advice = "This is given twice. Remove one of them."
    elif value and value[0] not in "\"'[{":
        advice = f'Put text and expressions in quotes: "{value}".'
    else:
        advice = "Write key = value, put text in quotes, and separate the items of a list by commas."
    return f"line {number}: cannot read {shown(line)} ({_POSITION.sub('', message).strip()}). {advice}"


def located(message: str, text: str) -> str:
    """Start a message with the line that holds what it quotes, if there is one."""
    lines = [line.partition("#")[0] for line in text.split("\n")]
    subject = re.split(r"Did you mean|Choose from|Write |for example|such as|as in ", message)[0]
    quoted = [(a or b).split(" ... ")[0] for a, b in _QUOTED.findall(subject)]
    patterns = [rf"(?<!\w){re.escape(each)}" + r"(?!\w)" * (len(each) < 50) for each in sorted(quoted, key=len)[::-1]]
    patterns += [rf"(?<!\w){name}\W?\s*=" for name in re.findall(r"(?:parameter|count of|domain of) (\w+)", subject)]
    for pattern in map(re.compile, patterns[:5]):
        for number, line in enumerate(lines, 1):
            if pattern.search(line) or pattern.search(plain(line)):
                return f"line {number}: {message}"
    return message
