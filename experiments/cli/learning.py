"""The commands that train and score policies."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import experiments
from experiments.cli.options import (
    NO_GAME,
    UNCHANGED,
    Casino,
    Columns,
    Encoding,
    FiniteGame,
    Fresh,
    Json,
    Observation,
    Out,
    Resume,
    Steps,
    chosen_columns,
    output_folder,
    show,
)


def compare(
    *,
    agent: list[str] | None = None,
    seeds: int = 1,
    out: Out = None,
    seed: int = 0,
    steps: Steps = None,
    observation: str | None = None,
    gambler: str = "precommitted",
    jobs: int | None = None,
    json: Json = False,
    casino: Casino = UNCHANGED,
    finite: FiniteGame = NO_GAME,
) -> int:
    """Train agents, and compare them with both embeddings.

    Args:
        agent: NAME[:REWARD], and can be repeated. Names: ppo, a2c, dqn, natural-gradient, spsa, averaged-q,
            stock-ppo, cpt-pg, qr-dqn and the others in the manual, or your own FILE.py:FUNCTION.
            Rewards: cpt-dense (default), cpt, utility, wealth. Default:
            ppo:cpt-dense, ppo:utility and natural-gradient. In a game: raw-ppo and risk-ppo.
        observation: wealth, or drawdown to see the highest wealth so far as well. Default: wealth, and both
            with a peak weight.
        gambler: all adds the naive and the sophisticated gambler as rows. You may also name one of them.
        seeds: The number of runs of each agent.
        seed: The first run's seed.
        jobs: The number of runs to do at once. Default: one for each core.
    """
    from experiments.studies.compare import DEFAULT_AGENTS

    with output_folder(out) as folder, redirect_stdout(sys.stderr):
        result = experiments.compare(
            agent or DEFAULT_AGENTS,
            finite.or_else(casino),
            seeds=seeds,
            seed=seed,
            steps=steps,
            observation=observation,
            gambler=gambler,
            jobs=jobs,
            out=folder,
        )
    show(json, result.to_dict(), result, folder)
    return int(bool(result.failures))


def evaluate(
    policy_file: str,
    /,
    *,
    trusted: bool = False,
    env: str | None = None,
    out: Out = None,
    observation: str | None = None,
    normalizer: Path | None = None,
    column: Columns = None,
    encoding: Encoding = None,
    deterministic: bool = False,
    episodes: int | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    json: Json = False,
    casino: Casino = UNCHANGED,
    finite: FiniteGame = NO_GAME,
) -> None:
    """Score a policy of your own, and write the report.

    Args:
        policy_file: A table (.csv, .json), a function (FILE.py[:NAME]) or a stable-baselines3 model (.zip).
        trusted: Load a model, although that can run its author's code.
        env: FILE.py[:NAME]: the env it was trained on, or a function that makes it. Gives the scenario.
        observation: drawdown, if a model that comes with no env reads the peak.
        normalizer: The model's saved VecNormalize, if it had one.
        deterministic: Score a model's most likely action, in place of its probabilities.
        episodes: Simulate this many, in place of the exact evaluation.
        gap: In a game with a discount, the distance to seek between the bounds on the value.
        time_limit: Search for the optimum for up to this many seconds. Default: a fixed effort of a few
            seconds.
        seed: The seed of a simulation.
    """
    from experiments.files.policy_files import read_env, read_normalizer
    from experiments.files.records import evaluation_data, scenario_data
    from policies import solve

    with output_folder(out) as folder, redirect_stdout(sys.stderr):
        trained_on = read_env(env) if env else None
        policy, scenario = _policy_and_problem(
            policy_file,
            trained_on,
            casino,
            finite,
            trusted=trusted,
            columns=chosen_columns(column),
            encoding=encoding,
        )
        statistics = normalizer and read_normalizer(normalizer, trusted)
        result = experiments.compare_policies(
            {Path(policy_file).name: policy},
            scenario,
            out=folder,
            env=trained_on,
            observation=observation,
            episodes=episodes,
            gap=gap,
            seed=seed,
            normalizer=statistics,
            optimum=None if time_limit is None else solve(scenario, time_limit=time_limit),
            deterministic=deterministic or None,
        )
    show(
        json,
        {"scenario": scenario_data(scenario), **evaluation_data(result.policies[0].evaluation)},
        result,
        folder,
    )


def _policy_and_problem(
    path: str, env: Any, casino: Casino, finite: FiniteGame, **reading: Any
) -> tuple[Any, Any]:
    """Read a policy, with the problem that the flags name, or else that of its env or of its file."""
    from experiments.files.records import problem_of_file
    from policies.reading.recognition import find_problem

    default = None
    if casino.scenario is None and finite.game is None:
        if env is None:
            default = problem_of_file(path)
        else:
            default = find_problem((), None, env)
    problem = finite.or_else(casino, default)
    is_chosen = default is not None or (casino, finite) != (UNCHANGED, NO_GAME)
    policy = experiments.read_policy(path, problem if is_chosen else None, **reading)
    return policy, problem if is_chosen else find_problem([policy], None, None)


def diagnose(
    policy: str,
    /,
    *,
    trusted: bool = False,
    env: str | None = None,
    most: int = 10,
    consistency: bool = False,
    json: Json = False,
    casino: Casino = UNCHANGED,
    finite: FiniteGame = NO_GAME,
) -> None:
    """List the states where a policy differs from the optimum.

    Args:
        policy: A policy as for evaluate, the folder of a run, or the folder of a study with --scenario TASK.
        trusted: Load a model, although that can run its author's code.
        env: FILE.py[:NAME]: the env that a model was trained on.
        most: The most states to list.
        consistency: Say instead where the gambler is tempted to deviate from the policy.
    """
    from experiments.files.policy_files import read_env
    from experiments.studies.diagnosis import diagnoses, of_stored_runs

    with redirect_stdout(sys.stderr):
        if Path(policy).is_dir():
            found = of_stored_runs(Path(policy), casino.scenario or finite.game, most, consistency)
        else:
            trained_on = read_env(env) if env else None
            own, scenario = _policy_and_problem(policy, trained_on, casino, finite, trusted=trusted)
            found = diagnoses({Path(policy).name: own}, scenario, most, consistency, env=trained_on)
    rows = []
    for name, diagnosis in found.items():
        rows.append({"name": name, **(diagnosis.to_dict() if consistency else vars(diagnosis))})
    show(json, {"diagnoses": rows}, "\n\n".join(f"{name}\n{diagnosis}" for name, diagnosis in found.items()))


def train(
    *,
    agent: str | None = None,
    out: Out = None,
    seed: int = 0,
    steps: Steps = None,
    observation: Observation = "wealth",
    resume: bool = False,
    tensorboard: bool = False,
    json: Json = False,
    casino: Casino = UNCHANGED,
    finite: FiniteGame = NO_GAME,
) -> None:
    """Train one agent, and save its model, table and settings.

    Args:
        agent: NAME[:REWARD], as for compare. Default: ppo, and risk-ppo in a game.
        seed: The run's seed.
        resume: Go on with the interrupted run in --out. Repeat its other options.
        tensorboard: Log the exact value and regret for TensorBoard.
    """
    from casino_env import CasinoError

    if resume and not out:
        raise CasinoError("--resume needs to know the run; give its folder with --out")
    with output_folder(out) as folder, redirect_stdout(sys.stderr):
        score = experiments.train_and_save(
            agent or ("risk-ppo" if finite.game else "ppo"),
            finite.or_else(casino),
            folder,
            observation=observation,
            steps=steps,
            seed=seed,
            resume=resume,
            tensorboard=tensorboard,
        )
    show(
        json,
        score.to_dict(),
        f"{score.name}, {score.steps:,} steps in {score.seconds:.1f} s: {score.evaluation}",
        folder,
    )


def sweep(
    sweep_file: Path,
    /,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: Resume = False,
    fresh: Fresh = False,
    out: Path | None = None,
    json: Json = False,
) -> int:
    """Run a grid of agents, scenarios and seeds.

    Args:
        sweep_file: A TOML file with agents, rewards, scenarios, seeds, steps, observation and [grid].
        jobs: The number of runs to do at once. Default: one for each core.
        scheduler: The address of a Dask scheduler, to run there.
        out: The folder to write to. Default: the file's name and -results.
    """
    with redirect_stdout(sys.stderr):
        result = experiments.sweep(
            sweep_file, out, jobs=jobs, scheduler=scheduler, fresh=fresh, resume=resume
        )
    show(json, result.to_dict(), result, result.folder)
    return int(bool(result.failures))


def suite(
    *,
    agent: list[str] | None = None,
    track: str | None = None,
    draw: int | None = None,
    quick: bool = False,
    out: Path | None = None,
    family: list[str] | None = None,
    budget: list[int] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: Resume = False,
    fresh: Fresh = False,
    time_limit: float | None = None,
    json: Json = False,
) -> int:
    """Score an agent from 0 to 100 on many tasks.

    Args:
        agent: As for compare, and can be repeated. NAME=FILE names it. Default: ppo, cpt-pg on returns, and
            count-and-plan on games.
        track: returns gives casinos with raw returns, shaped gives them in practice mode, and games gives
            finite games. It is required.
        draw: Which set of tasks a track uses. Report on 0, the default, and tune on others.
        quick: Use only the first task of each family.
        family: Run only this family, such as short-cut. It can be repeated.
        budget: Run only this one of the track's budgets, in steps. It can be repeated.
        jobs: The number of runs to do at once. Default: one for each core.
        scheduler: The address of a Dask scheduler, to run there.
        time_limit: The seconds after which a run is ended, and scores 0. Default: an hour for a file of
            yours.
        out: The folder to write to. Its runs are kept, and its results and report made anew.
            Default: suite-TRACK-DRAW.
    """
    out = out or Path(f"suite-{track}-{draw or 0}")
    with redirect_stdout(sys.stderr):
        result = experiments.suite(
            agent or None,
            out,
            track=track,
            draw=draw,
            quick=quick,
            jobs=jobs,
            scheduler=scheduler,
            fresh=fresh,
            resume=resume,
            time_limit=time_limit,
            families=family or (),
            budgets=budget or (),
        )
    text = f"{result}\n\nThe report names each task's preferences and weighting."
    show(json, result.to_dict(), text, out)
    return int(bool(result.failures))


def bench(*groups: str, turns: int = 5, json: Json = False) -> None:
    """Measure speed, beside a peer in the same run.

    Args:
        groups: Any of envs, evaluation, scaling, solver, loss-riders, random-casinos, games, theory,
            inputs, cores, startup and first-answers. Default: all.
        turns: Each figure is the best of this many.
    """
    from experiments.benchmarks.timing import bench_text, machine

    results = experiments.bench(groups, turns=turns)
    show(
        json,
        {"machine": machine(), "measurements": [result.to_dict() for result in results]},
        bench_text(results),
    )
