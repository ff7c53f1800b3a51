"""Models: one small interface, `state' = f(t, state, control)`, and the systems that use it."""
