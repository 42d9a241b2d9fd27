"""What ``validate`` and ``compare`` blame: units or ranges that moved, fell silent or are noisy."""
