"""The commands, for sites on their own machines: a hub's nodes, or sites that are pinned to a Ray cluster.

A command's module has both halves: what the coordinator asks, and how a site answers.
"""
