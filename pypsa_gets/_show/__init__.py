"""How answers are shown: plots, the report and the command."""
