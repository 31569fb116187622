"""Working across the members of a `vmap` and the devices of a `shard_map`."""
