"""Rigs and runs that the benchmarks and the tests share."""
