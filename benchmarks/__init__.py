"""Speed and memory against other tools. Run `python -m benchmarks` in the checkout."""
