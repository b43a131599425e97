"""The contract against import rings must be able to fail."""

import pytest

grimp = pytest.importorskip("grimp", reason="needs the lint extra")

from tools.import_rings import NoRings  # noqa: E402


@pytest.mark.parametrize(
    ("imports", "chains"),
    [
        ("ab ba ca ad", []),
        ("ab ba cd de ec", ["cdec", "decd", "ecde"]),
        ("ab ba bc ca", ["cabc"]),
    ],
    ids=["the one ring", "another ring", "a module that joins the ring"],
)
def test_only_the_named_ring_passes(imports, chains):
    graph = grimp.ImportGraph()
    for importer, imported in imports.split():
        graph.add_import(importer=importer, imported=imported)
    check = NoRings("rings", {}, {"one_ring": ["a", "b"]}).check(graph, verbose=False)
    assert (check.kept, [*map("".join, check.metadata.values())]) == (not chains, chains)
