"""The protocol, in a package for each side and two that both sides share."""
