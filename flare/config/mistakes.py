"""From jsonargparse's reports, which list every type that it tried, to one message."""

import re
from pkgutil import resolve_name

from jsonargparse import ArgumentParser

from flare import registry
from flare.errors import FlareError, suggest

_NOISE = re.compile(r"Does not validate|Subtypes:|Errors:|Given value|Parser key|Problem with given|.*NoneType")


def explain(report: str, parser: ArgumentParser) -> str:
    """The cause of a failed parse, with the nearest valid name for a wrong one."""
    owner, keys = None, re.findall(r'Parser key "([^"]+)"', report)
    if classes := re.findall(r"Problem with given class_path '([\w.]+)'", report):
        cls = resolve_name(classes[-1])
        known = getattr(cls, "kind", None) in registry.GROUPS
        owner = f"The {cls.kind} {registry.name_of(cls)}" if known else cls.__name__
        parser = ArgumentParser()
        parser.add_class_arguments(cls, fail_untyped=False)
    valid = {action.dest for action in parser._actions if not action.dest.endswith("help")}
    if wrong := re.search(
        r"(?:Group '(.+)' does not accept option|Option) '(.+?)'|unrecognized arguments: -*([^\s=]+)", report
    ):
        name = wrong[3] or ".".join(filter(None, wrong.groups()))
        if name.startswith("tune."):
            name = ".".join(name.split(".")[:2])
        if name.startswith("data.") and not owner:
            return f"Choose a system before setting {name}: put --config or --data first."
        return f"{owner or 'FLARE'} has no setting {name!r}. {suggest(name, valid) if valid else 'It takes none.'}"
    if missing := re.search(r"the following arguments are required: (.*)", report):
        if owner:
            return f"{owner} needs a value for {missing[1]}."
        return "There is no data to work on. Give a config, as in --config configs/robot.yaml, or a system with --data."
    if "<unicode string>" in report:
        fault = " ".join(report.partition(": ")[2].split()).replace('in "<unicode string>",', "at")
        return f"A config is not valid YAML: {fault}."
    given = re.findall(r"(?:Given|Got) value: (?!NestedArg|Namespace)(.*)", report)
    causes = dict.fromkeys(
        re.sub(r"<class '([\w.]+)'>", r"\1", line).split(". Got value")[0] for line in _causes(report)
    )
    causes = dict.fromkeys(cause.replace("Expected a int", "Expected a whole number") for cause in causes)
    place = f"{owner} cannot take" if owner else "Cannot take"
    value = f"{given[0][:80]!r}" if given else "the value"
    return f"{place} {value} for {keys[-1]}. {'. '.join(causes)}." if keys else report


def own_cause(error: BaseException) -> BaseException:
    """The `FlareError` that a constructor raised and jsonargparse wrapped, or else one with the gist of `error`."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, FlareError):
        cause = cause.__cause__ or cause.__context__
    return cause or FlareError(" ".join(_causes(str(error))) or str(error))


def _causes(report: str) -> list[str]:
    lines = (line.strip().removeprefix("- ") for line in report.split("\nGiven value")[0].splitlines())
    return [line for line in lines if line and not _NOISE.match(line)]
