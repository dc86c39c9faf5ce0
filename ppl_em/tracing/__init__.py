"""The user's arguments become a `Call`, which is run once. Each of its sites becomes a `Site`."""
