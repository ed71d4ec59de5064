"""The `otfs-torch` command."""
