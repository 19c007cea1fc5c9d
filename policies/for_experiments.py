"""What `experiments` may use beside the public names. Users should not: these can change."""

from policies.embeddings.repair import fault_of, nearest_reachable
from policies.evaluation.outcome import Outcome
from policies.evaluation.tabulation import backend_of, table_if_any
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.kernels import jump_between_peaks, play_table
from policies.evaluation.walk.notes import ENDLESS_BETS
from policies.evaluation.walk.tables import exact_form, table_of_rule
from policies.learners.counting import OverBudget
from policies.learners.running.catalog import CATALOG
from policies.learners.running.training import (
    DEFAULT_REWARD,
    AgentSpec,
    NotApplicable,
    identity_of,
    make_job,
    raw_returns,
    run_job,
)
from policies.progress import Bars, Progress, ignore, progress_bar
from policies.reading.recognition import mark_problem, problem_in_question
from policies.solvers.solution import Optimum
from policies.solvers.solve import GAMBLERS, WORK_FOR_A_SCORE, WORK_FOR_A_STUDY, checked_optimum, find_optimum
from policies.solvers.walk.entry import who_enters
from policies.tables.actions import ANY, Lookup
from policies.tables.base import MemorylessPolicy, NoChoice, Policy
from policies.tables.thresholds import ALWAYS, ThresholdTable
