"""What `experiments` may use beside the public names. Users should not: these can change."""

from policies.agents.recognition import common_scenario
from policies.base import MemorylessPolicy, Policy
from policies.embeddings.repair import fault_of, nearest_reachable
from policies.evaluation.exact import exact_outcome
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import jump_between_peaks, play_table
from policies.evaluation.tabulation import exact_form, table_if_any
from policies.evaluation.uncertainty import ENDLESS_BETS
from policies.learners.fingerprint import digest, fingerprint, imported_code
from policies.learners.job import identity_of
from policies.learners.track_baselines import NO_LOOKAHEAD, TRACK_AGENTS
from policies.learners.tracks import TRACKS, OnTrack
from policies.learners.training import DEFAULT_REWARD, AgentSpec, make_job, raw_returns
from policies.progress import Progress, ignore
from policies.solvers.entry import who_enters
from policies.solvers.solution import Optimum
from policies.solvers.solve import GAMBLERS, WORK_FOR_A_SCORE, WORK_FOR_A_STUDY, find_optimum
