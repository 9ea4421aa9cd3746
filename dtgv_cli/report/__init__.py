"""What people look at: previews, plots, the HTML page and the CSV."""
