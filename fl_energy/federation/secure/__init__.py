"""Secure sums: the server learns the sum of the clients' vectors, and nothing of any one."""
