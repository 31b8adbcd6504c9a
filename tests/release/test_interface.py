"""The released names, arguments and flags. The answers pin attributes, columns and keys."""

import importlib
import inspect
import operator

import pytest

import jtwophase as jt

from . import program

FIT_OPTIONS = (
    "calibration='raking', bounds=None, nonresponse=None, variance='sandwich', replicates=None, "
    "seed=0, estimator='ipw', auxiliary=None"
)
GOAL = "criterion='D', of=None, estimator='ipw'"
LIMITS = (
    "cost=None, lower=None, upper=1.0, strata=None, constraints=(), convex=False, solver='auto', "
    "tol=1e-6, precision='float64'"
)
DRAWS = "theta=None, seed=0, condition_on_outcome=None"
PLOT = "ax=None, against=None, by=None, cohort=None, of=None, level=None"
SAVE = "cohort=None, id=None, overwrite=False"

# What follows `**` was passed on through `**options`, and may still be.
SIGNATURES = {
    "Anticipation.covariance": "self, pi, estimator='ipw'",
    "Anticipation.from_influence": "h, names=None",
    "Constraint": "function, lower=None, upper=None, name=None",
    "Design.by_stratum": "self",
    "Design.draw": "self, seed, method=None",
    "Design.efficiency_under": "self, anticipated, *, criterion=None, of=None",
    "Design.plot": f"self, kind='probability' ** {PLOT}",
    "Design.report": "self, path ** cohort=None, columns=None, curve=None, title=None",
    "Design.save": f"self, path ** {SAVE}",
    "Design.summary": "self",
    "Fit.confint": "self, level=0.95",
    "Fit.ellipse": "self, names, level=0.95",
    "Fit.plot": f"self, kind='weights' ** {PLOT}",
    "Fit.summary": "self, level=0.95",
    "Fit.transform": "self, of, names=None",
    "Fit.wald": "self, of, value=0.0",
    "Model": "log_density, theta, names=None",
    "Prediction.interval": "self, level=0.95, k=4",
    "Prediction.summary": "self, k=4",
    "Prediction.variance": "self, k=4",
    "Sample": "selected, pi=None, strata=None, method=None, *, wave=None, estimator=None, seeds=()",
    "Sample.save": f"self, path ** {SAVE}",
    "allocate": (
        "sizes, sd, n=None, *, lower=2, upper=None, cost=None, budget=None, already_sampled=None"
    ),
    "anticipate": f"model, cohort, design_model=None, *, {DRAWS}, draws=None, precision='float64'",
    "calibrate": "sample, auxiliary, method='raking', bounds=None, *, data=None",
    "compare": "designs",
    "conditional": (
        "formula, pilot=None, family=None, *, sample=None, ridge=None, coef=None, sd=None, "
        "levels=None"
    ),
    "cox": "formula, time, event, theta=None",
    "draw": "pi, seed, method=None, *, strata=None",
    "fit": f"model, data, sample=None, *, impute=None, imputations=None, {FIT_OPTIONS}",
    "glm": "formula, family='gaussian', theta=None, *, link=None, dispersion=None",
    "inclusion_probabilities": "size, n",
    "influence": f"model, cohort, design_model=None, *, {DRAWS}, draws=32",
    "load": "path, cohort=None",
    "mean": f"columns, data, sample=None ** {FIT_OPTIONS}",
    "multivariate_normal": (
        "variables, pilot=None, *, given=(), sample=None, mean=None, covariance=None"
    ),
    "next_wave": (
        f"model, cohort, sample, design_model=None, *, n=None, ridge=None, draws=None, {DRAWS} "
        f"** criterion='D', of=None, budget=None, target_se=None, {LIMITS}"
    ),
    "optimal_pi": "h, n, criterion='D'",
    "optimal_strata": f"anticipated, count, n, *, {GOAL}",
    "optimize": (
        f"anticipated, n=None, *, {GOAL}, budget=None, target_se=None, previous=None, {LIMITS}"
    ),
    "plot": f"thing, kind=None, *, {PLOT}",
    "precision_curve": f"anticipated, n=None, *, budget=None ** {GOAL}, previous=None, {LIMITS}",
    "predict_total": (
        "clusters, sample, *, variance_power=1.0, rho=None, cluster='cluster', x='x', "
        "size='size', y='y'"
    ),
    "prediction_coverage": (
        "x, measured, *, mu, tau2, rho, beta, sigma2, variance_power=1.0, level=0.95, "
        "reps=10_000, seed=0"
    ),
    "read_table": (
        "path, *, id=None, columns=None, text=(), numeric=(), missing=(), sheet=None, "
        "header=None, separator=None, decimal=None, encoding=None, day_first=None"
    ),
    "simulate": (
        "model, population, designs, *, reps, seed, estimators=None, truth=None, of=None, "
        "level=0.95, summarize=True"
    ),
    "standard_design": f"anticipated, kind, n=None, *, strata=None, cases=None, pi=None, {GOAL}",
    "stratify": "cohort, by=(), *, cuts=None, quantiles=None",
    "total": f"columns, data, sample=None ** {FIT_OPTIONS}",
}

# What 0a16970 added. A name that is in both tables must serve the calls written for either.
GROUP = "subset=None, by=None"
TABLE = "level=0.95, exponentiate=None"
MEAN = f"{GROUP}, impute=None, imputations=None, {FIT_OPTIONS}"
TARGET = "target='population'"
ADDED = {
    "Cohort": "table, *, unit=None, weights=None, strata=None, cluster=None",
    "Cohort.per_unit": "self, column",
    "Cohort.rows": "self, selected",
    "Design.power": "self, effect, alpha=0.05",
    "Design.report": "self, path ** effect=None, alpha=0.05",
    "Equations": "function, theta, names=None",
    "Fit.for_cohort": "self",
    "Fit.predict": "self, table, *, time=None, start=None",
    "Fit.report": f"self, path ** {TABLE}, title=None",
    "Fit.summary": "self, level=0.95, exponentiate=False",
    "Fit.table": f"self, {TABLE}",
    "Fit.transform": "self, of, names=None, *, proportions=False, log_scale=False",
    "Fit.write_table": f"self, path ** {TABLE}",
    "Model": SIGNATURES["Model"] + ", *, whole_unit=False",
    "Sample": SIGNATURES["Sample"] + ", balance=None, distributed=None",
    "Sample.report": "self, path, *, title=None",
    "anticipate": SIGNATURES["anticipate"] + f", {GROUP}",
    "conditional": SIGNATURES["conditional"] + ", dispersion=None, trials=None",
    "cox": SIGNATURES["cox"] + ", *, entry=None",
    "draw": SIGNATURES["draw"] + ", cost=None",
    "fit": SIGNATURES["fit"] + ", subset=None",
    "glm": SIGNATURES["glm"] + ", trials=None",
    "learn": "formula, pilot=None, *, sample=None, learner=None, seed=0",
    "mean": f"columns, data, sample=None ** {MEAN}",
    "next_wave": f"model, cohort, sample, design_model=None, *, {GROUP} ** {TARGET}",
    "optimize": SIGNATURES["optimize"] + f", {TARGET}",
    "precision_curve": "anticipated, n=None, *, effect=None, alpha=0.05",
    "predicted": "variable, column, *, sd=None",
    "quantile": f"columns, data, sample=None, *, q=0.5 ** {MEAN}",
    "quantreg": "formula, q=0.5, theta=None",
    "read_table": SIGNATURES["read_table"] + ", not_missing=(), keep_rows=(), row_names=None",
    "simulate": SIGNATURES["simulate"] + f", {GROUP}",
    "total": f"columns, data, sample=None ** {MEAN}",
}
ERRORS = {"InputError": ValueError, "ConvergenceError": RuntimeError, "DesignWarning": UserWarning}

MODELS = "--model --family --time --event --theta --impute"
GROUPS = "--strata --cuts --quantiles"
READING = "--missing --text --numeric --sheet --header --separator --decimal --encoding --day-first"
# For each command, the flags that take a value and those that take none.
FLAGS = {
    "": ("", "--version -h"),
    "design": (
        f"{MODELS} {GROUPS} {READING} --id --out --pilot --seed -n --n --budget --cost --target-se "
        "--of --criterion --estimator --lower --upper --solver --tol --allocation --previous --lab",
        "--json --overwrite --condition-on-outcome --accept-changes",
    ),
    "draw": ("--seed --out --method", "--json --overwrite --redraw"),
    "fit": (
        f"{MODELS} {READING} --cohort --estimator --auxiliary --nonresponse --variance "
        "--imputations --seed --level",
        "--json --accept-changes",
    ),
    "export": (
        f"{MODELS} {READING} --out --cohort --estimator",
        "--json --overwrite --accept-changes",
    ),
    "compare": (
        f"{MODELS} {GROUPS} {READING} --cohort --pilot --cases",
        "--json --accept-changes",
    ),
    "report": (f"{READING} --out --title --cohort", "--json --overwrite --accept-changes"),
    "predict": (
        f"{READING} --cluster --x --size --y --variance-power --rho -k --k --level",
        "--json",
    ),
    "example": ("-n --n --seed", "--json"),
}

MORE_MODELS = (
    "--link --trials --entry --mean --predicted --sd --learn --impute-family --dispersion --q "
    "--ridge --subset --by"
)
MORE_READING = "--not-missing --keep-rows --row-names"
STUDY = f"{MORE_MODELS} {MORE_READING} --weights --survey-strata --cluster --id"
CURVE = f"{MODELS} {STUDY} -n --n --budget --effect --alpha --pilot --lab"
ADDED_FLAGS = {
    "design": (
        f"{STUDY} --unit --draws --cases",
        "--whole-cohort --number-rows --no-condition-on-outcome --for-cohort --proportions "
        "--case-cohort",
    ),
    "fit": (
        f"{STUDY} --of --out --title --predict --at --start --predict-out",
        "--whole-cohort --proportions --for-cohort --exponentiate --no-exponentiate --overwrite",
    ),
    "export": (f"{STUDY} --nonresponse", "--whole-cohort"),
    "compare": (STUDY, "--whole-cohort --case-cohort"),
    "curve": (
        f"{CURVE} {READING} --power --out --cohort",
        "--json --overwrite --whole-cohort --accept-changes",
    ),
    "report": (CURVE, "--curve --no-curve --whole-cohort"),
    "predict": (MORE_READING, ""),
}


def parameters(text):
    return inspect.signature(eval(f"lambda {text}: None")).parameters


def breaks(released, function):
    """The arguments in which `function` would fail a call written for the released signature."""
    named, _, options = released.partition(" ** ")
    own, passed_on = parameters(named), parameters(options and f"*, {options}")
    current = inspect.signature(function).parameters
    passes_on = any(new.kind is new.VAR_KEYWORD for new in current.values())
    for position, (name, old) in enumerate((own | passed_on).items()):
        new = current.get(name)
        if new is None:
            if name in own or not passes_on:
                yield f"{name} is gone"
        elif new.kind not in (old.kind, new.POSITIONAL_OR_KEYWORD):
            yield f"{name} is {new.kind.description}"
        elif old.kind is old.POSITIONAL_OR_KEYWORD and list(current).index(name) != position:
            yield f"{name} has moved"
        elif old.default is not old.empty and new.default != old.default:
            yield f"{name} has another default"
    for name, new in current.items():
        variadic = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        if name not in own and new.default is new.empty and not variadic:
            yield f"{name} is required"


@pytest.mark.parametrize(
    ("name", "released"), [*SIGNATURES.items(), *ADDED.items()], ids=[*SIGNATURES, *ADDED]
)
def test_arguments(name, released):
    assert name.split(".")[0] in jt.__all__
    assert list(breaks(released, operator.attrgetter(name)(jt))) == []


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        ("a, b=1, new=0, *, c=2, newer=0, **options", []),
        ("a, b=1, c=2, d=3", []),
        ("a, *, c=2, d=3", ["b is gone"]),
        ("a, b=1, *, c=2", ["d is gone"]),
        ("a, b=1, **options", ["c is gone"]),
        ("a, *, b=1, c=2, d=3", ["b is keyword-only"]),
        ("a, /, b=1, *, c=2, d=3", ["a is positional-only"]),
        ("a, new=0, b=1, *, c=2, d=3", ["b has moved"]),
        ("a, b, *, c=2, d=4", ["b has another default", "d has another default"]),
        ("a, b=1, *, c=2, d=3, new", ["new is required"]),
    ],
)
def test_additions_pass_and_changes_do_not(changed, found):
    assert list(breaks("a, b=1, *, c=2 ** d=3", eval(f"lambda {changed}: None"))) == found


@pytest.mark.parametrize("name", ERRORS)
def test_errors(name):
    assert name in jt.__all__
    assert getattr(importlib.import_module("jtwophase.errors"), name) is getattr(jt, name)
    assert issubclass(getattr(jt, name), ERRORS[name])


def test_version():
    assert program.run("--version")[:2] == (0, f"jtwophase {jt.__version__}\n")


@pytest.mark.parametrize(
    ("command", "released"), [*FLAGS.items(), *ADDED_FLAGS.items()], ids=[*FLAGS, *ADDED_FLAGS]
)
def test_flags(command, released):
    """The whole line is parsed before the help is shown, so a flag that has changed fails it."""
    with_value, switches = (flags.split() for flags in released)
    values = " ".join(f"{flag}=1" if flag.startswith("--") else f"{flag}1" for flag in with_value)
    for flags in (values, *switches):
        status, _, remarks = program.run(f"{command} --help {flags}")
        assert status == 0, remarks
    assert program.run(f"{command} --help --no-such-flag")[0] == 2
