"""What a total and its subtotals are called, where they stand among the sites."""

TOTAL = "total"


def subtotal_name(group: str) -> str:
    return f"{TOTAL}:{group}"
