"""Speed and memory against peers. Run all of them with `python -m benchmarks`."""
