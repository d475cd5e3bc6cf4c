"""What forecast, update and score share: a stored run, and the files that have come in since."""
