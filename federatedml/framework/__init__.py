"""The protocol: the paper's four roles, their messages and a job's settings. Nothing here is public."""
