"""From a `.m` file, a `.mat` file or a dict to the raw fields of a case. Nothing is executed."""
