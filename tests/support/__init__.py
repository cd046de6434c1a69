"""What the tests and benchmarks share: an oracle, stand-ins for AWS, and a simulation."""
