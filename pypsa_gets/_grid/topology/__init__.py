"""What can be switched: actions, the splits that a substation allows, and limits."""
