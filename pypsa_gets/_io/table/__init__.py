"""Tables as people and spreadsheets save them: their cells, numbers and times."""
