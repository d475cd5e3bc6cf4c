"""What a curious coordinator can get from the messages of a run."""
