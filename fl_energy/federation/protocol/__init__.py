"""What travels between server and clients, and the link that carries it."""
