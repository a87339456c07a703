"""Benchmarks: `python run.py benchmark`."""
