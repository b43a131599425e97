"""Benchmarks, fault runs and deployment helpers. Not part of the installed package."""
