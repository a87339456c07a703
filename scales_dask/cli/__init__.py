"""The command: argument parsing and messages."""
