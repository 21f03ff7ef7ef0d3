"""The command line. Each verb is a file with `add_arguments(parser)` and `run(options, parser)`."""
