"""Every public class, function and constant, by the module that it must be importable from."""

import ast
from collections.abc import Iterator

from tools.surface.tree import imported, sources


def record() -> dict[str, list[str]]:
    return {module: names for module, text in sources() if (names := defined_in(text))}


def losses(recorded: dict[str, list[str]]) -> Iterator[str]:
    for name, members in recorded.items():
        try:
            module = imported(name)
        except ImportError as error:
            yield f"{name} cannot be imported: {error}"
        else:
            yield from (f"{name}.{each} is gone" for each in members if not hasattr(module, each))


def defined_in(text: str) -> list[str]:
    """Without loggers and one-letter type variables, which are a module's own."""
    names: list[str] = []
    for node in ast.parse(text).body:
        match node:
            case ast.ClassDef() | ast.FunctionDef() | ast.AsyncFunctionDef():
                names.append(node.name)
            case ast.Assign(targets=[ast.Name(id="__all__")]):
                names += ast.literal_eval(node.value)
            case ast.Assign() | ast.AnnAssign():
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                parts = (part for target in targets for part in ast.walk(target))
                names += [part.id for part in parts if isinstance(part, ast.Name)]
    public = (name for name in names if not name.startswith("_") or name == "__version__")
    return [name for name in dict.fromkeys(public) if name != "log" and len(name) > 1]
