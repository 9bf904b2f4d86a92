"""The paper's simulation protocol, and parallel sweeps of it."""
