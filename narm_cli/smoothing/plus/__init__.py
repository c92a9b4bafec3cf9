"""The estimates of a signal that narm-plus blends, and the rule that blends them."""
