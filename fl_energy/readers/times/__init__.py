"""From the cells that tell the time to true instants."""
