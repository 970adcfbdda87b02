"""Every code block in the README and the docs runs, and so does every example in a docstring.

The `python` blocks of a page share their names. In a `console` block the `$ yaglom` lines run. A `toml` block whose
first line is `# name.toml` is written to that file.
"""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

from yaglom.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [
    file
    for folder in ("api", "models", "grids", "results", "solvers", "validation")
    for file in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def relative(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_command(line, capsys):
    words = shlex.split(line, comments=True)[2:]
    target = words[-1] if ">" in words else None
    capsys.readouterr()
    status = main(words[:-2] if target else words)
    printed = capsys.readouterr()
    assert status == 0, f"{line}\n{printed.err}"
    if target:
        Path(target).write_text(printed.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_page(page, capsys):
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "page"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        assert language in ("python", "console", "toml", "text"), f"a block in {page.name} has no known language"
        if language == "python":
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + code, str(page), "exec"), names)
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "console":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("$ yaglom"):
                    run_command(line, capsys)


@pytest.mark.parametrize("file", SOURCES, ids=relative)
def test_docstring_examples(file):
    name = "yaglom." + relative(file).removeprefix("api/").removesuffix(".py").replace("/", ".")
    outcome = doctest.testmod(importlib.import_module(name.removesuffix(".__init__")))
    assert outcome.attempted > 0
    assert outcome.failed == 0
