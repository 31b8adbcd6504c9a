"""What a design assumes: in sentences, and as an outline of its raw settings."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..design.result import Design
from ..design.risk.sentences import cohort_in_words, what_was_learned
from .figures.canvas import count, in_series, number, readable
from .methods import model_in_words

_SETTINGS = {
    "theta": "Parameter values",
    "theta_estimated": "Values estimated from the cohort",
    "precision": "Floating-point precision",
    "seed": "Seed of the draws",
    "of": "To be precise",
    "combinations": "To be precise (weights on the parameters)",
    "cost": "Cost per unit",
    "coef": "Coefficients",
    "pilot": "Pilot units",
    "cohort": "Columns that describe the cohort",
    "n": "Units asked for",
    "tol": "Solver tolerance",
    "lower": "Least probability allowed",
    "upper": "Greatest probability allowed",
    "target_se": "Target standard errors",
    "target": "Whose value they are for",
    "draws": "Draws or grid points per unit",
    "condition_on_outcome": "Conditioned on the outcome",
    "design_model": "Model for the unmeasured variables",
}
_COMPUTATION = ("draws", "seed", "precision", "tol")
_MOST_ITEMS = 200
_MOST_VALUES = 8
_ANALYSES = {
    "ipw": "weights each measured unit by the inverse of its probability",
    "raking": "rakes the inverse-probability weights on what phase 1 predicts",
}


def paragraphs(design: Design) -> list[tuple[str, str]]:
    """A heading and a paragraph for each scenario, and one on the design itself."""
    scenarios = design.settings.get("scenarios") or []
    own = [(f"Scenario {k}", " ".join(_scenario(each))) for k, each in enumerate(scenarios, 1)]
    own = own or [("", " ".join(_scenario(design.settings)))]
    return [*own, ("All scenarios" if scenarios else "", " ".join(_request(design)))]


def _scenario(settings: Mapping[str, Any]) -> Iterator[str]:
    if not isinstance(model := settings.get("model"), Mapping):
        yield "The design holds no record of a model: each unit's influence was given to it."
        return
    title = (settings.get("wording") or {}).get("title")
    verb = "estimate" if "columns" in model else "fit"
    yield f"The study will {verb} {model_in_words(model, title)}."
    yield from cohort_in_words(settings.get("cohort") or {})
    if theta := settings.get("theta"):
        source = ", as estimated from the data at hand" * bool(settings.get("theta_estimated"))
        yield f"The design takes the true values to be {_values(theta)}{source}."
    if settings.get("design_model") == []:
        yield "Every variable of the model is taken as known for the whole cohort."
    for part in settings.get("design_model") or ():
        yield from _design_model(part)
        if (shared := part.get("correlation_within_units")) == 1:
            yield "What is measured is taken to be the same on all the rows of a unit."
        elif shared is not None:
            yield f"Its errors within a unit are taken to have a correlation of {shared:.2f}."
    yield from what_was_learned(settings)
    if settings.get("condition_on_outcome"):
        yield "Each unit's observed outcome also counts as evidence about its unmeasured values."


def _design_model(part: Mapping[str, Any]) -> Iterator[str]:
    pilot = part.get("pilot")
    origin = f"fitted to {count(pilot)} measured units" if pilot else "with guessed parameters"
    match part.get("kind"):
        case "conditional":
            spread = f", and a residual SD of {number(part['sd'])}" if "sd" in part else ""
            yield (
                f"What phase 2 will measure is taken to follow the {part['family']} regression "
                f"{part['formula']}, {origin}: {_values(part['coef'])}{spread}."
            )
        case "predicted":
            variable, column, sd = part["variable"], part["column"], part["sd"]
            meaning = f"the probability that {variable} is 1"
            if sd is not None:
                meaning = f"a prediction of {variable}, whose error has an SD of {sd}"
            yield f"{column} is taken as {meaning}."
        case "multivariate_normal":
            given = f" given {in_series(part['given'])}" if part["given"] else ""
            variables = in_series(part["variables"])
            yield f"A normal distribution is assumed for {variables}{given}, {origin}."
        case "function":
            yield (
                f"The investigators' function {part['name']} says what values of "
                f"{in_series(part['variables'])} to expect."
            )


def _request(design: Design) -> Iterator[str]:
    settings = design.settings
    analysis = _ANALYSES.get(design.estimator, design.estimator)
    yield f"The precision is that of an analysis which {analysis}, with every drawn unit measured."
    if targets := settings.get("target_se"):
        whose = " for this cohort's own values" * (settings.get("target") == "cohort")
        yield f"The standard errors{whose} were to be at most {_values(targets)}."
    if (cost := settings.get("cost")) is not None:
        yield f"Measuring a unit costs {_nested(cost)}."
    for key, bound, free in (("lower", "least", 0), ("upper", "greatest", 1)):
        if settings.get(key, free) != free:
            yield f"The {bound} probability allowed is {_nested(settings[key])}."
    if constraints := settings.get("constraints"):
        yield f"The design meets these constraints: {in_series(constraints)}."
    yield "A wrong assumption costs precision, but does not bias the weighted estimates."


def _values(named: Mapping[str, float]) -> str:
    shown = [
        f"{value:.3g} for {readable(name)}" for name, value in list(named.items())[:_MOST_VALUES]
    ]
    rest = len(named) - len(shown)
    return in_series([*shown, *[f"{rest:,} more in the appendix"] * (rest > 0)])


def outline(design: Design) -> list[tuple[str, Any]]:
    """The settings as sections of (heading, rows). Formulas in them are shown, never parsed."""
    settings = {k: v for k, v in design.settings.items() if k != "equal_probability"}
    scenarios = settings.pop("scenarios", [])
    sections = [(f"Scenario {place}", each) for place, each in enumerate(scenarios, 1)]
    sections.append(("All scenarios" if scenarios else "", settings))
    return [(heading, _nested(_computation_last(rows))) for heading, rows in sections if rows]


def _computation_last(settings: dict[str, Any]) -> dict[str, Any]:
    technical = {key: settings[key] for key in _COMPUTATION if key in settings}
    return {k: v for k, v in settings.items() if k not in technical} | {"computation": technical}


def _nested(value: object) -> str | list[tuple[str, Any]]:
    """JSON values as text, or as rows of a heading and its entry. Unset entries are left out."""
    if isinstance(value, Mapping):
        return [_entry(key, item) for key, item in value.items() if _is_shown(key, item)]
    if not isinstance(value, list | tuple):
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    parts = [_nested(item) for item in value[:_MOST_ITEMS]]
    if len(value) > _MOST_ITEMS:
        parts.append(f"and {len(value) - _MOST_ITEMS:,} more")
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(item, Mapping | list | tuple) for item in value):
        return [(str(place), part) for place, part in enumerate(parts, 1)]
    return ", ".join(map(str, parts))


def _is_shown(key: str, value: object) -> bool:
    empty = value is None or (isinstance(value, Mapping | list | tuple) and not value)
    return not empty and key != "wording"


def _entry(key: str, value: object) -> tuple[str, Any]:
    # Below these keys the keys are the user's own names, which stay as they were written.
    if key in ("theta", "target_se", "combinations", "coef", "levels") and isinstance(
        value, Mapping
    ):
        shown: Any = [(name, _nested(item)) for name, item in value.items()]
    else:
        shown = _nested(value)
    return _SETTINGS.get(key, key[:1].upper() + key[1:].replace("_", " ")), shown
