"""The tables and outcomes of finite games."""
