"""An import-linter contract: no modules import each other in a ring, but for one named group.

The built-in contracts compare packages. This one compares modules, and like them it counts
imports inside functions and under TYPE_CHECKING.
"""

from typing import Any

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, fields, output


def rings(graph: ImportGraph) -> list[set[str]]:
    """The largest groups in which each module reaches every other one."""
    found, unplaced = [], set(graph.modules)
    while unplaced:
        module = min(unplaced)
        ring = graph.find_upstream_modules(module) & graph.find_downstream_modules(module)
        unplaced -= ring | {module}
        if ring:
            found.append(ring | {module})
    return found


class NoRings(Contract):
    one_ring = fields.SetField(subfield=fields.StringField())

    def check(self, graph: ImportGraph, verbose: bool, **_: Any) -> ContractCheck:
        allowed: Any = self.one_ring  # the linter has replaced the field with its value
        chains = {
            module: _way_back(graph, module, ring)
            for ring in rings(graph)
            for module in sorted(ring - allowed)
        }
        return ContractCheck(kept=not chains, metadata=chains)

    def render_broken_contract(self, check: ContractCheck) -> None:
        output.print_error("These modules lie on an import ring:")
        for chain in check.metadata.values():
            output.print_error(" -> ".join(chain), bold=False)


def _way_back(graph: ImportGraph, module: str, ring: set[str]) -> tuple[str, ...]:
    steps = sorted(graph.find_modules_directly_imported_by(module) & ring - {module})
    return module, *min((graph.find_shortest_chain(each, module) or () for each in steps), key=len)
