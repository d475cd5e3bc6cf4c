"""What follows a run as it goes: the recorder of its folder, and Weights & Biases."""
