"""A fit as a file or a pickle, and the way back from any release's."""
