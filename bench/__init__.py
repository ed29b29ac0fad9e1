"""Benchmarks and the papers' studies. Run one with `python -m bench.NAME`; docs/performance.md lists them."""
