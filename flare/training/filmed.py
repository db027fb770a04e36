"""What a fit to video adds at its end: the model of the frames, and what was found in them."""

from dataclasses import replace

from flare.analysis.findings import Finding
from flare.data.camera.footage import Footage
from flare.model.model import Model
from flare.model.tracked import TrackedModel


def for_frames(model: Model, footage: Footage | None) -> Model:
    """The model that users get: it reads clips as the fit did, and takes frames where that had tracks."""
    if footage is None:
        return model
    scene = footage.scene.text() if footage.scene else ""
    if footage.tracker:
        return TrackedModel(model, footage.tracker, footage.frames["train"].shape, scene)
    model.signals = replace(model.signals, scene=scene)
    return model


def findings(footage: Footage | None) -> list[Finding]:
    return [Finding(*fault) for fault in footage.faults] if footage else []
