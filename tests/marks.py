import pytest


def by_hand(*cases):
    """Cases of a parametrised test that are left out unless -m by_hand asks for them."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.by_hand) for case in cases]
