"""Which scans a change of settings is for. A setting in which a scan differs from its study is that scan's own."""

from collections.abc import Iterable

from chebmpi.settings import GeometrySettings, Settings, TracerSettings

_OF_A_PROFILE = {"scanner", "gradient_scale"}
#: These put right what one file lacks or states wrongly, and could spoil another scan without a sign.
OF_ONE_SCAN = frozenset({"background", "subtract_background", *GeometrySettings.model_fields} - _OF_A_PROFILE)
_TRACER = frozenset(TracerSettings.model_fields)


def differences(first: Settings, second: Settings) -> set[str]:
    """The names of the settings that differ."""
    return set() if first is second else {name for name, value in first if value != getattr(second, name)}


def with_whole_tracer(names: Iterable[str]) -> set[str]:
    """``names``, with all of the tracer's if there is one of them: half of one profile makes no sense with another."""
    names = set(names)
    return names | _TRACER if names & _TRACER else names


def taking(settings: Settings, source: Settings, names: Iterable[str]) -> Settings:
    """``settings`` with these values of ``source``."""
    values = {name: getattr(source, name) for name in with_whole_tracer(names)}
    return settings.replace(**values) if values else settings


def following(own: Settings, shared: Settings, changed: Settings) -> Settings:
    """A scan's ``own`` settings once those that the study has ``shared`` are ``changed``."""
    return changed if own == shared else taking(changed, own, differences(own, shared))
