"""Keeping an index: removing, merging, compacting and repairing. Each is one commit."""
