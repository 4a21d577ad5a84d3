"""The rules for changing a study. A setting in which a scan differs from its study is that scan's own."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from chebmpi.common.errors import ChebMPIError
from chebmpi.settings import GeometrySettings, Settings, TracerSettings
from chebmpi.workflows.study.parts import Member, free_name
from chebmpi.workflows.study.study import Study

_OF_A_PROFILE = {"scanner", "gradient_scale"}
_OF_A_RECORDING = {"background", "subtract_background", "gate", "gate_rate_hz"}
#: These describe one recording, or put right what its file states wrongly. They could spoil or refuse another scan.
OF_ONE_SCAN = frozenset(_OF_A_RECORDING | set(GeometrySettings.model_fields) - _OF_A_PROFILE)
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


def adding(study: Study, member: Member) -> Study:
    """``study`` with ``member`` as its last, numbered if its name is taken."""
    member = replace(member, name=free_name(member.name, (other.name for other in study.members)))
    left_out = tuple(path for path in study.left_out if path != member.path)
    return replace(study, members=(*study.members, member), left_out=left_out)


def removing(study: Study, member: Member) -> Study:
    """``study`` without ``member``, which does not join again when the study's folder is next searched."""
    members = tuple(other for other in study.members if other.name != member.name)
    is_left_out = study.folder in member.path.parents and all(other.path != member.path for other in members)
    entries = {name: own for name, own in study.entries.items() if name != member.name}
    return replace(study, members=members, left_out=study.left_out + (member.path,) * is_left_out, entries=entries)


def amending(study: Study, name: str, **values: Any) -> Study:
    """``study`` with these ``values`` in the member ``name``."""
    members = (replace(member, **values) if member.name == name else member for member in study.members)
    return replace(study, members=tuple(members))


def changing_all(study: Study, change: Callable[[Settings], Settings]) -> Study:
    """``study`` with ``change`` applied to its own settings and to those of every scan."""
    members = (replace(member, settings=member.settings and change(member.settings)) for member in study.members)
    return replace(study, members=tuple(members), settings=change(study.settings))


def changing(study: Study, member: Member, settings: Settings, alone: bool = False) -> Study:
    """``study`` with these ``settings`` for ``member``.

    Unless the change is for it ``alone``, the others follow, except in `OF_ONE_SCAN` and in any scan's own settings.
    """
    if member.settings is None:
        raise ChebMPIError(f"{member.name} is a saved image. Open its scan to change the settings.")
    own = OF_ONE_SCAN | with_whole_tracer(differences(study.settings, member.settings))
    if not alone and (names := differences(member.settings, settings) - own):
        before, after = study.settings, taking(study.settings, settings, names)
        study = changing_all(study, lambda own: following(own, before, after))
    return amending(study, member.name, settings=settings)
