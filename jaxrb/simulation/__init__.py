"""Integration of models in batches: solvers, control profiles, blocks and devices."""
