"""The random kills and the long run of scripts/soak."""
