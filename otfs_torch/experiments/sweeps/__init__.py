"""Error-rate benchmarks and their results."""
