"""From a file to a table of readings with true instants."""
