"""A gallery of ready models for the examples, tests and benchmarks. It is not in the wheel."""
