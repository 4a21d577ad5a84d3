"""Settings that were changed from their defaults, and that the method or another setting leaves without effect."""

from chebmpi.common.notices import Notices, no_effect
from chebmpi.forward_models.method import Method
from chebmpi.io.transfer import is_touchstone
from chebmpi.settings import ParticleSettings, Settings, is_hidden, public_key


def _idle(settings: Settings, method: Method, is_non_negative: bool, has_iterated: bool) -> dict[str, list[str]]:
    """The names of the settings that have no effect, by the reason. Only the first reason for a name is given."""
    visible = [name for name, field in Settings.model_fields.items() if not is_hidden(field)]
    for_method = [name for name in visible if not method.uses(name) and getattr(settings, name) != "separate"]
    if method.needs_calibration:
        for_method += [*ParticleSettings.model_fields, "cross_talk", *["scanner"] * (not method.uses_true_fields)]
    elif not settings.sample_response:  # A tracer profile may state the moment of its own sample.
        for_method += ["sample_moment"]
    if not method.anisotropic:
        for_method += ["anisotropy", "tracer", "easy_axis", "anisotropy_exponent"]
    has_touchstone = any(map(is_touchstone, settings.transfer_function))
    return {
        f"the method {method.name} has no such parameter": for_method,
        "gate is 0": ["gate_rate_hz"] * (not settings.gate),
        "no background is subtracted": ["background_drift"] * (not settings.subtract_background),
        "transfer_function names no Touchstone file": ["touchstone_angles"] * (not has_touchstone),
        f"the tracer is {settings.tracer}": ["easy_axis" if settings.tracer == "fluid" else "anisotropy_exponent"],
        "the rank is given": ["rank_tolerance"] * (settings.rank != "auto"),
        "the regulariser is tikhonov": ["ridge"] * (settings.regulariser == "tikhonov"),
        "the image is not constrained to c ≥ 0": ["floor_penalty"] * (not is_non_negative),
        "the solver is kaczmarz": ["floor_penalty"] * (settings.solver == "kaczmarz"),
        "the image is solved in closed form": ["max_iterations", "tolerance"] * (not has_iterated),
    }


def unused_notes(settings: Settings, method: Method, *, is_non_negative: bool, has_iterated: bool) -> Notices:
    """A note for each reason. The keywords say how the image was in fact solved."""
    changed = [name for name, value in settings if value != Settings.model_fields[name].default]
    notes: Notices = ()
    for reason, names in _idle(settings, method, is_non_negative, has_iterated).items():
        notes += no_effect((public_key(name) for name in changed if name in names), reason)
        changed = [name for name in changed if name not in names]
    return notes
