"""Everything that jaxrb reads or writes: logs, TOML inputs, results and exports."""
