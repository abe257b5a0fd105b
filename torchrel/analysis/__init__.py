"""The failure probabilities of a design: the call, its goals and its results."""
