"""The `flashe` command: arguments and printing. Commands import what they need when run, so help is quick."""
