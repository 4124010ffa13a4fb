"""All that the package knows of the insides of PyPSA and linopy."""
