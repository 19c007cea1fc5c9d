"""Every picture. Only this package loads matplotlib."""
