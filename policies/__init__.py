"""The embeddings, the optimal strategies, and the exact evaluation of any policy.

The learners are in `policies.learners`.
"""

from casino_env.stored_data import register_earlier_names
from policies.embeddings.azema_yor import AzemaYor, peak_bound
from policies.embeddings.coin import MarkovianCoin
from policies.embeddings.root import can_reach, root_rule
from policies.evaluation.consistency import Consistency, consistency
from policies.evaluation.diagnosis import Diagnosis, diagnose
from policies.evaluation.evaluate import evaluate, tabulate
from policies.evaluation.playing import estimate_agent
from policies.evaluation.sampling import Estimate, estimate
from policies.evaluation.scoring import Evaluation
from policies.reading.averaging import average_policy
from policies.reading.readers import ActionProbabilities, Greedy
from policies.solvers.solution import NoOptimum, Solution
from policies.solvers.solve import solve
from policies.tables.actions import GameTable
from policies.tables.stops import PolicyTable

__all__ = [
    "ActionProbabilities",
    "AzemaYor",
    "Consistency",
    "Diagnosis",
    "Estimate",
    "Evaluation",
    "GameTable",
    "Greedy",
    "MarkovianCoin",
    "NoOptimum",
    "PolicyTable",
    "Solution",
    "average_policy",
    "can_reach",
    "consistency",
    "diagnose",
    "estimate",
    "estimate_agent",
    "evaluate",
    "peak_bound",
    "root_rule",
    "solve",
    "tabulate",
]

register_earlier_names(__name__)
