"""One module for each subcommand. Heavy imports stay inside `command`, so help is quick."""
