"""Benchmarks of narm against its peers. Run each from the checkout: `python -m benchmarks.NAME`."""
