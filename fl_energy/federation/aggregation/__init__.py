"""From the clients' updates to the next shared weights."""
