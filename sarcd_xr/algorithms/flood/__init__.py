"""Floods, from the level of the ground after an event and from its drop."""
