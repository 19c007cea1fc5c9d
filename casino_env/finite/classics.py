"""The tables of four problems of risk-sensitive RL, in which caution changes the best policy."""

from typing import Any

SHORT_CUT = (".......", ".#####.", "S~~~~~G")
MOVES = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


def river_swim() -> dict[Any, Any]:
    """After Strehl and Littman (2008), with the numbers of Hau, Petrik and Ghavamzadeh (2023)."""
    back, stay, on, prize = 0.137028976772708, 0.284628388822161, 0.578342634405131, 86.2971023227292
    table = {}
    for place in range(1, 21):
        behind, pay = max(place - 1, 1), prize * (place == 20)
        swim = [(back, behind, 0, False), (stay, place, pay, False), (on, min(place + 1, 20), pay, False)]
        table[place] = {"drift": [(1, behind, 5, False)], "swim": swim}
    return table


def machine_replacement() -> dict[Any, Any]:
    """After Delage and Mannor (2010), with numbers of our own. A worn machine may break down."""
    table = {}
    for wear in range(10):
        breaks, worse = 0.002 * wear**2, min(wear + 1, 9)
        run = [(breaks, 0, -60, False), (0.6 * (1 - breaks), worse, 10, False)]
        run.append((0.4 * (1 - breaks), wear, 10, False))
        table[wear] = {"run": run, "replace": [(1, 0, -6, False)]}
    return table


def inventory() -> dict[Any, Any]:
    """After Puterman (1994, section 3.2), with numbers of our own. An action is an order."""
    price, cost, delivery, holding, room = 8, 2, 2, 0.9, 10
    demands = {1: 0.6, 8: 0.4}

    def day(stock: int, order: int) -> list[Any]:
        spent = cost * order + delivery * (order > 0) + holding * (stock + order)
        sales = [(p, min(units, stock + order)) for units, p in demands.items()]
        return [(p, stock + order - sold, round(price * sold - spent, 1), False) for p, sold in sales]

    return {
        stock: {order: day(stock, order) for order in range(room + 1 - stock)} for stock in range(room + 1)
    }


def short_cut() -> dict[Any, Any]:
    """After the guarded maze of Greenberg and others (2022). A step onto thin ice (~) may end in a fall."""
    width, cells = len(SHORT_CUT[0]), "".join(SHORT_CUT)

    def step(cell: int, down: int, right: int) -> list[Any]:
        row, column = cell // width + down, cell % width + right
        is_inside = 0 <= row < len(SHORT_CUT) and 0 <= column < width
        onward = row * width + column if is_inside and SHORT_CUT[row][column] != "#" else cell
        fall = 0.01 * (cells[onward] == "~")
        is_goal = cells[onward] == "G"
        return [(fall, onward, -30, True), (1 - fall, onward, 20 if is_goal else -1, is_goal)]

    playable = {cell: MOVES if mark not in "#G" else {} for cell, mark in enumerate(cells)}
    return {
        cell: {name: step(cell, *move) for name, move in moves.items()} for cell, moves in playable.items()
    }
