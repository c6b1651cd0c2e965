"""Results for people: episodes, the HTML report, plots, and tables in files."""
