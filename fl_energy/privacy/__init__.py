"""Differential privacy: clipping, noise and accounting. docs/reference/privacy.md says what each mode protects."""
