"""Optimal and robust control profiles, and training through simulation."""
