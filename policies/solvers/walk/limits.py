"""The casinos that each gambler's solver takes."""

from casino_env import CasinoError, Scenario

MAX_DEADLINE = {"precommitted": 1000, "naive": 100, "sophisticated": 100}
MAX_WITH_PEAK = 100


def check_gambler(scenario: Scenario, gambler: str, coins: bool) -> None:
    rules = scenario.rules
    if gambler != "precommitted" or not coins:
        who = "a deterministic policy"
        if gambler != "precommitted":
            who = f"the {gambler} gambler"
        if scenario.preferences.peak_weight:
            raise CasinoError(
                f"{who} reads only time and wealth, and cannot value the peak; set peak_weight to 0"
            )
        if not rules.deadline:
            raise CasinoError(f"{who} needs a deadline; set one")
    low, high = rules.wealth_range()
    if scenario.preferences.peak_weight and (size := rules.deadline or max(-low, high)) > MAX_WITH_PEAK:
        raise CasinoError(
            f"with a peak_weight the solver handles a deadline or table limits up to {MAX_WITH_PEAK}, "
            f"and this casino has {size:,}; use a smaller one"
        )
    if (rules.deadline or 0) > MAX_DEADLINE[gambler]:
        raise CasinoError(
            f"the deadline is {rules.deadline:,}; "
            f"the {gambler} solver handles up to {MAX_DEADLINE[gambler]:,} bets"
        )
