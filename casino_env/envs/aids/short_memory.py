"""The tally forgets sooner, and with few environments it is also updated more often.

With a single environment, the policy can change faster than the reward follows it. Training then
oscillates, and the agent may learn never to stop after a win.
"""

from casino_env.envs.aids.base import Aid

MEMORY_PER_ENV, LONGEST_MEMORY = 3, 100
INTERVAL_PER_ENV = 256


class ShortMemory(Aid):
    def memory_and_interval(self, memory: int, interval: int, num_envs: int) -> tuple[int, int]:
        return min(MEMORY_PER_ENV * num_envs, LONGEST_MEMORY), min(INTERVAL_PER_ENV * num_envs, interval)
