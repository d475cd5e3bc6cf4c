"""What makes messages between a SuperLink and SuperNodes quick and sure. Nothing here imports torch or pandas."""

# A question that the relay answers by itself, with nothing.
PROBE = "query.probe"


def pause_after(quiet: float) -> float:
    """Seconds until the next look, when nothing has come for `quiet` seconds. Flower always takes the longest."""
    return min(max(quiet / 20, 0.1), 3.0)
