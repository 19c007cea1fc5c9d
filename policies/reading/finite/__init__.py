"""How an agent sees a game, and the tables that users write for one."""
