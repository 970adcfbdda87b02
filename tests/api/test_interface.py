"""The public names, signatures and flags. A line of interface.txt is a promise: add lines, and never change one."""

import inspect
from importlib import resources
from pathlib import Path

import yaglom as yg
from yaglom.cli.commands import COMMANDS

METHODS = ("with_parameters", "with_initial", "diffusion", "to_toml")


def described(name, function):
    """One line for the name and one for each argument, so that a new option is a new line."""
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        kind = f"position {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if each.name != "self":
            yield f"{name}({each.name}{default}), {kind}"


def interface():
    for module in (yg, yg.validation):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield full
                continue
            yield from described(full, value)
            for method in METHODS:
                if hasattr(value, method):
                    yield from described(f"{full}.{method}", getattr(value, method))
    for name, make in COMMANDS.items():
        yield f"yaglom {name}"
        for parameter in make(name).params:
            yield from (f"yaglom {name} {flag}" for flag in parameter.opts)


def test_the_interface_is_the_one_promised():
    promised = set(Path(__file__).with_name("interface.txt").read_text().splitlines())
    actual = set(interface())
    assert sorted(promised - actual) == [], "these were promised, and must keep working"
    assert sorted(actual - promised) == [], "add these to interface.txt, if users need them for good"


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[2] / "docs/reference.md").read_text().splitlines()
    assert set(yg.__all__) == {line.rpartition(".")[2] for line in manual if line.startswith(":::")}
    assert all(inspect.getdoc(getattr(yg, name)) for name in yg.__all__)


def test_the_package_declares_its_types():
    assert resources.files("yaglom").joinpath("py.typed").is_file()
