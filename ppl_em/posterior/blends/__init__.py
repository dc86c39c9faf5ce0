"""The posteriors of blends and topics: variational factors or points, and Gibbs chains."""
