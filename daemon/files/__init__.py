"""Sources that have been recorded: sensor files, bags and captures."""
