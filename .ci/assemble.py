"""Copy the source folders into build/site/yaglom, as they are installed. mypy and the API reference read that shape."""

import shutil
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def on_startup(**_: object) -> None:
    """Make the copy. MkDocs calls a hook of this name before it builds."""
    site = ROOT / "build" / "site"
    shutil.rmtree(site, ignore_errors=True)
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    for package, folder in settings["tool"]["setuptools"]["package-dir"].items():
        shutil.copytree(ROOT / folder, site.joinpath(*package.split(".")), ignore=shutil.ignore_patterns("__pycache__"))


if __name__ == "__main__":
    on_startup()
