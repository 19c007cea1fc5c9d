"""Pictures, and the HTML page that holds them. Only this package loads matplotlib."""
