"""Readers for recorded traffic, and the shards that they are converted to."""
