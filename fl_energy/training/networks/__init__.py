"""An epoch of a network: alone, in a stack, under Lightning's Trainer, by DP-SGD or by a swarm."""
