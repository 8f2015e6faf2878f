"""The paper's evaluation, for `flashe reproduce`."""
