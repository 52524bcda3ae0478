"""Speed and memory, measured beside the published codes. Run `python -m benchmarks --help`."""
