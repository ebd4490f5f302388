"""Write the tables of docs/api.md from the package's signatures and docstrings.

Run it after a change to the public interface. tests/test_api.py fails until you do.
"""

import inspect
import re
from collections.abc import Iterator
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from textwrap import fill
from typing import Any

PAGE = Path(__file__).resolve().parents[1] / "docs/api.md"
MARK = "<!-- scripts/write_api.py writes everything below this line. -->\n"
PACKAGE = "dolfinx_randms"
SUBMODULES = "transport", "media", "analysis", "baselines", "plot"


def sentence(text: str | None, name: str) -> str:
    """The first sentence of a description, as Markdown for a table's cell."""
    if not text:
        raise ValueError(f"The public name {name} needs a description.")
    text = " ".join(text.split("\n\n")[0].split())
    first = re.split(r"(?<=\.) (?=[A-Z`:])", text)[0]
    return re.sub(r":\w+:`~?", "`", first).replace("``", "`").replace("|", r"\|")


def call(name: str, function: Any) -> str:
    """A name with its arguments and their defaults, but without their types."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("'", '"')


def members(cls: type) -> Iterator[tuple[str, str]]:
    """The methods, and then the attributes, that the package gives a class, each with its line."""
    methods, attributes = {}, {}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith(PACKAGE)]):
        listed = (inspect.getdoc(base) or "").partition("Attributes:\n")[2].split("\n\n")[0]
        attributes.update(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", listed, re.MULTILINE))
        for name, member in vars(base).items():
            if inspect.isfunction(member):
                methods[name] = getattr(cls, name)
            elif inspect.isdatadescriptor(member) and member.__doc__:
                attributes[name] = inspect.getdoc(getattr(cls, name))
    for name, method in methods.items():
        if not name.startswith("_"):
            yield call(name, method), sentence(inspect.getdoc(method), name)
    for name in dict.fromkeys([*getattr(cls, "__dataclass_fields__", ()), *attributes]):
        if not name.startswith("_"):
            yield name, sentence(attributes.get(name), name)


def table(rows: list[tuple[str, str]]) -> list[str]:
    """The lines of a table of names and descriptions."""
    lines = [f"| `{name}` | {description} |" for name, description in rows]
    return ["| Name | Description |", "|---|---|", *lines, ""] if rows else []


def section(module_name: str) -> list[str]:
    """The lines for a module: a table of its functions, and a subsection for each class."""
    module = import_module(module_name)
    public = {name: getattr(module, name) for name in module.__all__}
    lines = [f"## `{module_name}`", "", sentence(module.__doc__, module_name), ""]
    functions = [(name, value) for name, value in public.items() if inspect.isfunction(value)]
    lines += table([(call(name, f), sentence(inspect.getdoc(f), name)) for name, f in functions])
    for name, cls in public.items():
        if inspect.isclass(cls):
            text = inspect.getdoc(cls) or ""
            lines += [f"### `{name}`", "", sentence(text, name), ""]
            if "Args:" in text or is_dataclass(cls):  # users do not construct the other classes
                lines += ["```text", fill(call(name, cls), 96, subsequent_indent="    "), "```", ""]
            lines += table(list(members(cls)))
    return lines


def page() -> str:
    """The page as it should be. The introduction above the mark is written by hand."""
    modules = [PACKAGE, *(f"{PACKAGE}.{name}" for name in SUBMODULES)]
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return "\n".join([introduction + MARK, *(line for name in modules for line in section(name))])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
