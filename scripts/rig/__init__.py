"""Starts and stops real mounts, for the demo, the benchmark and the tests."""
