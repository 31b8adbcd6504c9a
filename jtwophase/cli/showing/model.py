"""The lines on the model and on the target, which several commands share."""

from ...design.risk.sentences import cohort_in_words
from ...study.modelling.models import ModelUsed, describe_model
from ...study.modelling.settings import SUBGROUPS
from ..output import Output


def show_model(output: Output, used: ModelUsed | None) -> None:
    """Say what the model is, how the rows were collected, and which level is modelled."""
    if used is None:
        return
    settings, modelled = used
    if settings.model is not None:
        output.say(describe_model(settings), model=settings.model)
    elif settings.mean:
        output.say(describe_model(settings), mean=list(settings.mean))
    output.say(None, **settings.chosen(*SUBGROUPS))
    if settings.roles:
        output.say(" ".join(cohort_in_words(settings.roles)), cohort=settings.roles)
    output.say(modelled and f"Modelling {modelled}.", modelled=modelled)


def show_target(output: Output, target: str, what: str, units: int) -> None:
    """Say whose value the standard errors are for."""
    whose = f"the population behind these {units:,} units"
    if target == "cohort":
        whose = f"these {units:,} units themselves, as measuring them all would give it"
    meaning = f"{what} are for the value in {whose}."
    output.say(meaning, target=target, target_meaning=meaning)
