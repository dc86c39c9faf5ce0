"""The user's function as stock NumPyro runs it. Nothing here uses the recording, the graph or the slicer."""
