"""Benchmarks. Run one as `python -m tools.bench.NAME`; docs/performance.md has the results."""
