"""The flaws of a slab: finding them, reading the slab without them, and a glance for those that are left."""
