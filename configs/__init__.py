"""The shipped experiment and trainer files."""
